"""What both methods must cope with."""

import numpy as np
import pytest

import forerun
from forerun.errors import DesignError
from tests.offline_design.squaring.plants import PERIOD, cart, experiment, modal, simulate

pytestmark = pytest.mark.parametrize("method", ["squaring-down", "norm-optimal"])


@pytest.mark.parametrize(("inputs", "outputs", "gain"), [(2, 1, 1), (3, 2, 1e-9), (3, 2, 1e10)])
def test_lightly_damped_models_of_order_above_30(method, inputs, outputs, gain):
    assert simulate(experiment(modal(inputs, outputs, gain), method, 1e-3)).max_error < 1e-10


@pytest.mark.parametrize("delay", [0.4e-3, 2e-3, 2.37e-3])
def test_delays_are_made_up_for(method, delay):
    result = simulate(cart(method), plant__delay=delay)
    assert result.max_error < 1e-12
    assert result.peak_input < 3.5


def test_units_of_states_inputs_and_outputs_do_not_matter(method):
    states, inputs, outputs = (
        np.array([1e-7, 1, 1e8]),
        np.array([1e-9, 1e10]),
        np.array([[1e-6], [1e3]]),
    )
    a = np.array([[-1.0, 2, 0], [-2, -1, 1], [0.5, 0, -3]]) * states / states[:, None]
    b = np.array([[1.0, 0.2], [0.3, 1], [0.1, 0]]) * inputs / states[:, None]
    c = np.array([[1.0, 0, 0.2], [0.1, 1, 0]]) * states * outputs
    plant = {"A": a.tolist(), "B": b.tolist(), "C": c.tolist()}
    error = simulate(experiment(plant, method, height=outputs.ravel().tolist())).signals.error
    assert np.abs(error / outputs.T).max() < 1e-11


def test_a_weak_input_may_disturb_a_strong_ones_output(method):
    plant = {"num": [[[1e-9], [0]], [[1], [1e10]]], "den": [1, 1]}
    assert simulate(experiment(plant, method)).max_error < 1e-6


@pytest.mark.parametrize(
    "plant",
    [
        {"A": [[0, 1, 0], [0, -30, 0], [0, 0, 0]], "B": [[0], [1], [1]], "C": [[1, 0, 0]]},
        {"A": [[-1, 1], [0, 0]], "B": [[1], [0]], "C": [[1, 1]]},
        {"zeros": [0.0], "poles": [0.0, -5.0], "gain": 2.0},
        {"A": [[-1]], "B": [[1, 0]], "C": [[1]]},
        {"num": [1, 2], "den": [1, 1]},
        {"num": [2], "den": [1]},
    ],
    ids=["unseen", "unreached", "cancelled", "idle input", "feedthrough", "gain"],
)
def test_hidden_modes_and_degenerate_plants(method, plant):
    assert simulate(experiment(plant, method)).max_error < 1e-11


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"A": [[-1]], "B": [[1]], "C": [[1], [2]]}, "right-invertible.*2 outputs and only 1"),
        ({"num": [[[1], [2]], [[2], [4]]], "den": [1, 1]}, "right-invertible.*independently"),
        (
            {
                "num": [[[1], [1, 3]], [[1], [1, 3]]],
                "den": [[[1, 0], [1, -0.5, 0]], [[1, 0.2, 0], [1, -0.3, -0.1, 0]]],
                "dt": PERIOD,
            },
            "right-invertible.*independently",
        ),
        ({"num": [1], "den": [1, 0, 0]}, "z = -1, which lies on the unit circle.*multirate"),
        ({"num": [1, 0], "den": [1, 2, 1]}, "z = 1, which lies on the unit circle.*integral"),
        (
            {"num": [[[1, 0, 1], [1, 0.5, 1, 0.5]]], "den": [1, 0, 0, 0, -0.1], "dt": PERIOD},
            "z = 0 ± 1j, which lies on the unit circle.*damping",
        ),
    ],
)
def test_plants_without_an_exact_inverse_are_refused(method, plant, message):
    with pytest.raises(DesignError, match=message):
        forerun.design(experiment(plant, method))


def test_round_off_that_shows_in_the_input_is_noted(method):
    assert not forerun.design(cart(method, actuators=True)).findings["notes"]
    period = 1e-4 if method == "squaring-down" else 2e-5
    (note,) = forerun.design(cart(method, actuators=True, period=period)).findings["notes"]
    assert "round-off" in note


def test_an_integrating_output_beside_a_sprung_one_does_not_drift(method):
    plant = {
        "num": [[[1], [2], [0]], [[0], [300], [500]]],
        "den": [[[1, 0, 0], [1, 3, 0], [1]], [[1], [1, 4, 400], [1, 20]]],
    }
    tables = experiment(plant, method, 1e-3, [0.01, 0.02])
    assert simulate(tables, loop__duration="600 s").max_error < 1e-9


def test_ten_minutes_of_moves_without_feedback_leave_no_drift(method):
    moves = [{"to": 0.01, "time": 0.3, "dwell": 0.2}, {"to": 0.0, "time": 0.3, "dwell": 0.2}]
    tables = cart(method) | {"reference": {"kind": "sequence", "moves": moves, "repeat": True}}
    assert simulate(tables, loop__duration="600 s").max_error < 1e-8


@pytest.mark.parametrize("gains", [[1e-9, 1, 1e10], [1, 1, 1e10], [1e-9, 1, 1]])
def test_spare_inputs_of_very_unlike_strength(method, gains):
    b = np.array([[1, 0.2, 0.4], [0.3, 1, -1], [0.1, 0, 1]]) * gains
    plant = {"A": [[-1, 2, 0], [-2, -1, 1], [0.5, 0, -3]], "B": b.tolist()}
    plant["C"] = [[1, 0, 0.2], [0.1, 1, 0]]
    assert simulate(experiment(plant, method)).max_error < 1e-11


def gantry(method):
    """Two coupled, damped masses, and three actuators."""
    plant = {
        "A": [[0, 0, 1, 0], [0, 0, 0, 1], [-50, 50, -6, 1], [25, -25, 0.5, -9]],
        "B": [[0, 0, 0], [0, 0, 0], [1, 0, 0.5], [0, 0.5, 0.25]],
        "C": [[1, 0, 0, 0], [0, 1, 0, 0]],
    }
    return experiment(plant, method, 1e-3, [0.01, -0.004]) | {
        "loop": {"period": 1e-3, "duration": 6.0},
        "feedback": {
            "kp": [400, 800],
            "ki": [2000, 4000],
            "kd": [30, 60],
            "derivative_filter": [0.004, 0.005],
            "mixing": [[0.8, -0.2], [-0.2, 0.8], [0.4, 0.4]],
        },
        "limits": {"input": [[-5, 5], [-6, 6], [-7, 7]]},
    }


@pytest.mark.parametrize("error", ["reference", "nominal"])
def test_two_outputs_track_exactly_and_leave_feedback_idle(method, error):
    result = simulate(gantry(method), feedback__error=error)
    assert result.max_error < 1e-13
    assert np.abs(result.signals.u_fb).max() < 1e-9


def test_two_outputs_with_a_wrong_model_follow_the_closed_loop_of_python_control(method, cli):
    import control

    tables, period = gantry(method), 1e-3
    true = tables["plant"] | {"B": (0.9 * np.array(tables["plant"]["B"])).tolist()}
    forerun.simulate(tables | {"driver": {"plant": true}}, "gantry.h5")
    cli("export", "gantry.h5", "-o", "gantry.npz")
    ran, gains, s = np.load("gantry.npz"), tables["feedback"], control.tf("s")
    pids = [
        control.ss(kp + ki / s + kd * s / (lag * s + 1)).sample(period, "tustin")
        for kp, ki, kd, lag in zip(
            *(gains[k] for k in ("kp", "ki", "kd", "derivative_filter")), strict=True
        )
    ]
    controller = np.array(gains["mixing"]) * control.append(*pids)
    plant = control.ss(true["A"], true["B"], true["C"], 0).sample(period)
    pushed = ran["u_ff"].T + control.forced_response(controller, U=ran["r"].T).outputs
    y = control.forced_response(control.feedback(plant, controller), U=pushed).outputs.T
    np.testing.assert_allclose(ran["y"], y, atol=1e-10)
    np.testing.assert_allclose(ran["u"], ran["u_ff"] + ran["u_fb"], atol=1e-14)
    error = np.abs(ran["r"] - ran["y"])
    assert error[-1].max() < 1e-9 < 1e-4 < error.max()
