import control
import numpy as np
import pytest
import scipy.signal

import forerun
from tests.plants import experiment

LAG = {"num": [1], "den": [0.5, 1]}
WIGGLE = {"kind": "sines", "amplitudes": [1, 0.5], "omegas": [3, 41]}
s = control.tf("s")
PID = {"kp": 0.7, "ki": 2.0, "kd": 0.05, "derivative_filter": 0.04}


def closed_loop(feedback, **tables):
    return forerun.simulate(
        experiment(LAG, feedback=feedback, **{"reference": WIGGLE} | tables)
    ).signals


def filtered(system, values, **how):
    return control.forced_response(
        control.ss(system).sample(0.01, "tustin", **how), U=values[:, 0]
    ).y[0]


@pytest.mark.parametrize(
    ("table", "shape"),
    [
        (None, 1),
        (
            {"kind": "notch", "frequency": "40 rad/s", "zero_damping": 0.03, "pole_damping": 0.6},
            (s**2 + 2.4 * s + 1600) / (s**2 + 48 * s + 1600),
        ),
        ({"kind": "Lead_Lag", "zero": "5 rad/s", "pole": "9 rad/s"}, (s / 5 + 1) / (s / 9 + 1)),
        ({"kind": "low-pass", "frequency": "30 rad/s", "order": 1}, 30 / (s + 30)),
        (
            {"kind": "low-pass", "frequency": "30 rad/s", "damping": 0.5},
            900 / (s**2 + 30 * s + 900),
        ),
    ],
)
def test_pid_and_filters_follow_tustins_rule(table, shape):
    signals = closed_loop(PID | {"filters": [table] if table else []})
    controller = (0.7 + 2 / s + 0.05 * s / (0.04 * s + 1)) * shape
    assert signals.u[:, 0] == pytest.approx(filtered(controller, signals.error), abs=1e-11)


def test_a_prewarped_notch_lies_at_its_frequency():
    notch = {"kind": "notch", "frequency": "200 rad/s", "prewarp": True}
    signals = closed_loop({"kp": 1, "filters": [notch]})
    shape = (s**2 + 8 * s + 4e4) / (s**2 + 200 * s + 4e4)
    assert signals.u[:, 0] == pytest.approx(filtered(shape, signals.error, prewarp_frequency=200))


def test_a_raw_biquad_is_its_difference_equation():
    b, a = [0.4, 0.2, -0.1], [2, -1.2, 0.3]
    signals = closed_loop({"kp": 1, "filters": [{"kind": "biquad", "b": b, "a": a}]})
    assert signals.u[:, 0] == pytest.approx(scipy.signal.lfilter(b, a, signals.error[:, 0]))


def test_the_derivative_can_act_on_the_measurement():
    signals = closed_loop(PID | {"derivative_on": "measurement"})
    expected = filtered(0.7 + 2 / s, signals.error) - filtered(0.05 * s / (0.04 * s + 1), signals.y)
    assert signals.u[:, 0] == pytest.approx(expected, abs=1e-11)


def test_an_unfiltered_derivative_is_a_backward_difference():
    signals = closed_loop({"kd": 0.05})
    assert signals.u[:, 0] == pytest.approx(5 * np.diff(signals.error[:, 0], prepend=0))


def test_a_state_space_controller_adds_to_the_pid():
    a, b, c, d = [[0.9, 0.1], [-0.2, 0.7]], [[0.1], [0.3]], [[0.5, -0.2]], [[0.4]]
    signals = closed_loop({"kp": 0.3, "A": a, "B": b, "C": c, "D": d})
    expected = scipy.signal.dlsim((a, b, c, d, 0.01), signals.error)[1] + 0.3 * signals.error
    assert signals.u == pytest.approx(expected)


def test_feedback_on_the_nominal_output_rests_while_the_model_is_right():
    tables = experiment(LAG, "cai", feedback=PID | {"error": "nominal"}, driver={"delay": 0.025})
    assert np.abs(forerun.simulate(tables).signals.u_fb).max() < 1e-13
    wrong = forerun.simulate(
        tables, overrides={"driver.input_gain": 2, "loop.duration": 20}
    ).signals
    assert wrong.u_fb[-1, 0] == pytest.approx(-0.5, abs=1e-6)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_integrator_does_not_wind_up_against_the_total_input(sign):
    # The feedforward takes 1 of the 1.1 allowed, and for 5 s a load takes more than the rest.
    load = {
        "kind": "sequence",
        "moves": [{"to": -sign, "time": 0.1, "dwell": 5}, {"to": 0, "time": 0.1}],
    }
    tables = experiment(
        {"num": [sign], "den": [0.5, 1]},
        "eai",
        duration=12,
        feedback={"kp": sign, "ki": 4 * sign},
        limits={"input": [-1.1, 1.1]},
        driver={"disturbances": [{"signal": load}]},
    )
    tables["feedforward"]["order"] = 0
    result = forerun.simulate(tables)
    assert result.peak_input == 1.1
    assert result.saturated_ticks > 450
    # Wound up, the integral would reach 18, and hold the input at its limit for 40 s more.
    assert np.abs(result.signals.u_fb).max() < 2
    assert np.abs(result.signals.error[result.signals.t > 10]).max() < 1e-3
