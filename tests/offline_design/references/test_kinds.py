import math
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import gammainc

import forerun
from forerun.errors import ForerunError
from forerun.offline_design.references.shaping import lag_rate, lag_transition
from forerun.schema.reference import MAX_FILTER_ORDER, MAX_LEVANT_ORDER
from tests.plants import experiment

RIG = {"num": [-0.1864, 1.0], "den": [0.0354, 0.0809, 1.0042]}
TWO = {"A": [[-1, 0], [0, -2]], "B": [[1, 0], [0, 1]], "C": [[1, 0], [0, 1]]}
STEPS = {"kind": "steps", "times": [0.1, "700 ms"], "levels": [2, -1]}
SINE = {"kind": "sines", "amplitudes": [1.0], "omegas": [1.0]}
FILE = {"kind": "file", "file": "r.csv"}


def simulate(reference, method="none", plant=RIG, **tables):
    return forerun.simulate(
        experiment(plant, method, reference=reference, **tables), intersample=False
    )


def sensor(*signals):
    return {"disturbances": [{"signal": s, "enters": "nowhere", "measured": True} for s in signals]}


def lagged_step(t, order, time):
    return gammainc(order, np.maximum(t, 0) * (order + 3 * math.sqrt(order)) / time)


def test_terms_add_up():
    terms = [
        {"polynomial": [2, 1], "shape": [1, 0]},
        {"polynomial": [1, 0, 0], "rate": -3, "frequency": 2, "phase": 0.4},
        {"rate": 0.5, "shape": [0, -1]},
    ]
    signals = simulate({"kind": "terms", "terms": terms}, plant=TWO).signals
    t = signals.t
    burst = t**2 * np.exp(-3 * t) * np.sin(4 * np.pi * t + 0.4)
    expected = np.column_stack([2 * t + 1 + burst, burst - np.exp(t / 2)])
    np.testing.assert_allclose(signals.r, expected, atol=1e-14)


def test_raw_steps_jump_at_their_ticks_and_repeat():
    r = simulate(STEPS | {"repeat": True, "cycle_time": 1}).signals.r[:, 0]
    assert r.tolist() == [0] * 10 + [2] * 60 + [-1] * 40 + [2] * 60 + [-1] * 30


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("order", [1, 5, 12, MAX_FILTER_ORDER])
@pytest.mark.parametrize("cycle", [{}, {"repeat": True, "cycle_time": 1}])
def test_filtered_steps_are_gamma_distributions(order, online, cycle):
    keys = {"filter_time": 0.9, "filter_order": order, "online": online}
    signals = simulate(STEPS | keys | cycle, duration=20).signals
    rises = [(0.1, 2), (0.7, -3)]
    rises += [(k + t, h) for k in range(1, 20 * bool(cycle)) for t, h in ((0.1, 3), (0.7, -3))]
    expected = sum(h * lagged_step(signals.t - t, order, 0.9) for t, h in rises)
    np.testing.assert_allclose(signals.r[:, 0], expected, atol=1e-9 if online else 1e-12)


@pytest.mark.parametrize("step", [1e-4, 0.01, 0.25, 10])
def test_the_longest_filter_is_stable_at_any_speed(step):
    rate = lag_rate(MAX_FILTER_ORDER, 1.0)
    scales = rate ** np.arange(MAX_FILTER_ORDER, dtype=float)
    a = lag_transition(MAX_FILTER_ORDER, rate, step / rate)[:, :-1] * scales / scales[:, None]
    assert np.abs(np.linalg.matrix_power(a, round(300 / step))).max() < 1e-6


@pytest.mark.parametrize(
    ("method", "tolerance"), [("eai", 1e-10), ("nzi", 1e-10), ("zpe", 1e-10), ("zme", 1e-3)]
)
def test_the_input_is_the_same_whether_the_filter_runs_ahead_or_in_the_loop(method, tolerance):
    ahead, online = (
        simulate(STEPS | {"filter_time": 1.0, "online": flag}, method).signals.u
        for flag in (False, True)
    )
    np.testing.assert_allclose(online, ahead, atol=tolerance * np.abs(ahead).max())


@pytest.mark.parametrize("reference", [STEPS | {"filter_time": 1.0}, FILE | {"degree": 5}])
def test_preactuated_methods_follow_what_is_known_ahead(reference):
    Path("r.csv").write_text("t,r\n0,0\n0.3,1\n0.5,0.5\n1.2,2\n")
    signals = simulate(reference, "multirate").signals
    assert np.abs(signals.error[signals.tick % 2 == 0]).max() < 1e-9  # exact at each frame
    assert simulate(reference).max_error > 1


@pytest.mark.parametrize(
    ("keys", "ends"),
    [
        ({}, "clamped"),
        ({"at_rest": False}, "not-a-knot"),
        ({"repeat": True, "cycle_time": 1.2}, "periodic"),
    ],
)
def test_a_file_becomes_the_spline_through_its_rows(keys, ends):
    Path("r.csv").write_text("t (ms);other;r (mm)\n0;9;0\n300;9;1\n500;9;0,5\n900;9;3\n1200;9;0\n")
    signals = simulate(FILE | {"columns": "r", "degree": 3} | keys).signals
    spline = CubicSpline([0, 0.3, 0.5, 0.9, 1.2], [0, 1e-3, 5e-4, 3e-3, 0], bc_type=ends)
    times = signals.t if ends == "periodic" else signals.t.clip(max=1.2)
    np.testing.assert_allclose(signals.r[:, 0], spline(times), atol=1e-16)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [1, 3, 2, 2, 2, 2, 2, 2]),
        ({"repeat": True}, [1, 3, 2, 1, 3, 2, 1, 3]),
        ({"interval": 0.02, "degree": 0, "start": 0.01}, [0, 1, 1, 3, 3, 2, 2, 2]),
        ({"interval": 0.02, "repeat": True}, [1, 2, 3, 2.5, 2, 1.5, 1, 2]),
    ],
)
@pytest.mark.parametrize("source", [FILE, {"kind": "samples", "values": [1, 3, 2]}])
def test_samples_without_times(source, keys, expected):
    Path("r.csv").write_text("1\n3\n2\n")
    np.testing.assert_allclose(simulate(source | keys, duration=0.08).signals.r[:, 0], expected)


def test_a_sampled_move_gives_the_moves_own_input():
    exact = forerun.simulate("stage", intersample=False).signals
    rows = np.column_stack([exact.t, exact.r])
    np.savetxt("r.csv", rows, delimiter=",", header="t,r", comments="")
    keys = {"reference": FILE | {"degree": 7}}
    sampled = forerun.simulate("stage", overrides=keys, intersample=False).signals
    np.testing.assert_allclose(sampled.u[-500:], exact.u[-500:], atol=1e-6)


def test_a_measured_reference_is_the_filtered_channel():
    reference = {"kind": "measured", "channel": 2, "filter_time": 0.5}
    driver = sensor(SINE, {"kind": "steps", "times": 0.2, "levels": 1})
    signals = simulate(reference, "eai", driver=driver).signals
    np.testing.assert_allclose(signals.r[:, 0], lagged_step(signals.t - 0.2, 6, 0.5), atol=1e-12)


def test_the_weights_make_up_for_a_delay_that_cannot_be_previewed():
    def error(compensate):
        tables = {"duration": 30, "driver": sensor(SINE) | {"delay": 0.05}}
        tables["feedforward"] = {"method": "eai", "fold": True, "compensate_delay": compensate}
        result = simulate({"kind": "measured", "filter_time": 1}, **tables)
        return np.abs(result.signals.error[-700:]).max()

    assert error(True) < 0.03 * error(False)


@pytest.mark.parametrize("order", range(2, MAX_LEVANT_ORDER + 1))
def test_levants_differentiator_finds_the_derivatives_without_lag(order):
    reference = {"kind": "measured", "levant_bound": 1.5, "filter_order": order}
    integrator = {"num": [1], "den": [1, 0]}  # whose cai input is the first derivative
    period = 1e-3 if order < 5 else 1e-2
    result = simulate(
        reference, "cai", integrator, period=period, duration=100, driver=sensor(SINE)
    )
    signals = result.signals[-7000:] if order < 5 else result.signals[-700:]
    np.testing.assert_allclose(signals.r[:, 0], np.sin(signals.t), atol=1e-5)
    np.testing.assert_allclose(
        signals.u_ff[:, 0], np.cos(signals.t), atol=1e-2 if order == 2 else 1e-4
    )


def test_auto_passes_over_methods_that_need_more_derivatives_than_there_are():
    reference = {"kind": "measured", "levant_bound": 1.5, "filter_order": 3}
    findings = simulate(reference, "auto", driver=sensor(SINE)).plan.findings
    assert "cai" in findings["candidates"]
    assert "eai" not in findings["candidates"]


def test_steps_may_be_arrays():
    steps = {"kind": "steps", "times": np.array([0, 1.0]), "levels": np.array([3.0, 4])}
    assert simulate(steps).signals.r[[99, 100], 0].tolist() == [3, 4]


def test_levants_differentiator_takes_a_file():
    times = np.arange(3000) * 0.01
    np.savetxt("r.csv", np.sin(times))
    signals = simulate(FILE | {"levant_bound": 2, "filter_order": 3}, "cai", duration=30).signals
    expected = (1.0042 - 0.085371) * np.sin(times) + 0.268083 * np.cos(times)
    np.testing.assert_allclose(signals.u_ff[-700:, 0], expected[-700:], atol=0.02)


@pytest.mark.parametrize(
    ("reference", "method", "message"),
    [
        (STEPS, "multirate", "jumps"),
        (STEPS | {"times": [1, 1]}, "none", "must rise"),
        (STEPS | {"levels": [1]}, "none", "2 times but 1 levels"),
        (STEPS | {"repeat": True}, "none", "needs a cycle_time"),
        (STEPS | {"repeat": True, "cycle_time": 0.5}, "none", "above the 0.6 s"),
        (STEPS | {"repeat": True, "cycle_time": 0.6}, "none", "first of the next round"),
        (STEPS | {"filter_order": 3}, "none", "needs a filter_time"),
        (STEPS | {"filter_time": 1e6, "repeat": True, "cycle_time": 1}, "none", "online = true"),
        (STEPS | {"filter_time": 1, "online": True}, "multirate", "whole reference ahead"),
        (STEPS | {"filter_time": 1, "online": True, "smoothing": 1}, "none", "Remove smoothing"),
        (STEPS | {"levant_bound": 1}, "none", "needs a filter_order"),
        (STEPS | {"levant_bound": 1, "filter_order": 3}, "eai", "gives 2 derivative.*uses 4"),
        ({"kind": "measured"}, "none", "needs a filter_time"),
        ({"kind": "measured", "filter_time": 1, "channel": [1, 2]}, "none", "channel 2"),
        ({"kind": "measured", "filter_time": 1}, "none", "channel 1, but .driver. reads 0"),
        (FILE, "none", "2 signal.*columns"),
        (FILE | {"columns": "r"}, "none", "Set start = 1"),
        (FILE | {"columns": "r", "start": 1, "interval": 1}, "none", "times of its own"),
        (FILE | {"columns": "r", "start": 1, "degree": 3, "at_rest": False}, "none", "4 samples"),
        (FILE | {"degree": 2}, "none", "odd"),
    ],
)
def test_mistakes_are_refused(reference, method, message):
    Path("r.csv").write_text("t,r,y\n-1,1,0\n0,2,0\n")
    with pytest.raises(ForerunError, match=message):
        simulate(reference, method)
