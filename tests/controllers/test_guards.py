import numpy as np
import pytest

import forerun
from forerun.runtime.simulation import simulate_plan
from tests.plants import experiment

LAG = {"num": [1], "den": [0.1, 1]}
SAFE = 0.125


def guarded(limits, **tables):
    limits = {"safe_input": SAFE} | limits
    return experiment(LAG, feedback={"kp": 3}, limits=limits, **tables)


@pytest.mark.parametrize(
    ("limits", "reason", "first_bad"),
    [
        ({"output": [-1, 0.5]}, "output_range", lambda free: free.y[:, 0] > 0.5),
        ({"following_error": 0.2}, "following_error", lambda free: free.error[:, 0] > 0.2),
    ],
)
def test_a_trip_writes_the_safe_input_in_the_same_tick(limits, reason, first_bad):
    free = forerun.simulate(guarded({})).signals
    result = forerun.simulate(guarded(limits), "run.h5")
    assert (result.stop_reason, result.fault, result.exit_status) == (reason, True, 3)
    assert result.signals.tick[-1] == free.tick[first_bad(free).argmax()]
    assert result.signals.u[-1, 0] == SAFE
    assert (result.signals.u[:-1] == free.u[: result.ticks - 1]).all()
    last = forerun.Recording("run.h5").events[-1]
    assert (last["type"], last["reason"], last["tick"]) == ("trip", reason, result.signals.tick[-1])


def test_time_in_saturation_trips():
    result = forerun.simulate(guarded({"input": [-0.5, 0.5], "max_saturation_time": 0.3}))
    assert result.stop_reason == "saturation"
    assert (result.signals.u[:, 0] == 0.5).sum() == 30


def test_a_plant_that_starts_far_from_the_reference_is_never_driven():
    offset = {
        "signal": {"kind": "sines", "amplitudes": [0], "omegas": [1], "offset": 0.3},
        "enters": "output",
    }
    result = forerun.simulate(guarded({"start_error": 0.1}, driver={"disturbances": [offset]}))
    assert (result.stop_reason, result.signals.u.tolist()) == ("start_error", [[SAFE]])


def test_a_reading_that_is_not_finite_trips():
    result = forerun.simulate(
        guarded({"input": [-1, 1]}, duration=100, driver={"plant": {"num": [1], "den": [1, -30]}})
    )
    assert result.stop_reason in ("non_finite_reading", "non_finite_input")
    assert result.signals.u[-1, 0] == SAFE
    assert np.isfinite(result.signals.u).all()


def test_the_slew_limit_holds_from_the_safe_input_on():
    result = forerun.simulate(guarded({"slew": 2}))
    steps = np.diff(result.signals.u[:, 0], prepend=SAFE)
    assert np.abs(steps).max() == pytest.approx(0.02)


@pytest.mark.parametrize(("stall", "reason"), [(0.055, "completed"), (0.065, "missed_ticks")])
def test_too_many_missed_ticks_in_a_row_trip(stall, reason):
    plan = forerun.design(guarded({"max_missed_ticks": 5}))
    result = simulate_plan(plan, stalls={0.3: stall, 1.0: 0.055})
    assert result.stop_reason == reason


def test_an_ordinary_stop_ramps_down_and_a_trip_does_not():
    signals = forerun.simulate(guarded({"ramp_down": 0.04})).signals
    assert signals.u[-5:, 0] == pytest.approx(np.linspace(signals.u[199, 0], SAFE, 5))
    assert signals.tick[-1] == 203
    tripped = forerun.simulate(guarded({"ramp_down": 0.04, "output": [-1, 0.5]})).signals
    assert (tripped.y[:, 0] > 0.5).sum() == 1
    assert tripped.u[-1, 0] == SAFE


@pytest.mark.parametrize(
    ("limits", "message"), [({"input": [-2, 1.2]}, "1.284 A"), ({"slew": 50}, "slew = 50")]
)
def test_a_feedforward_beyond_the_limits_is_refused(limits, message):
    with pytest.raises(forerun.DesignError, match=message):
        forerun.design("stage", overrides={"limits": limits})


def test_a_late_move_beyond_the_limits_is_refused_too():
    moves = [{"height": 1e-4, "time": 0.05, "dwell": 30}, {"height": 0.02, "time": 0.05}]
    overrides = {"reference": {"kind": "sequence", "moves": moves}, "loop.duration": None}
    with pytest.raises(forerun.DesignError, match=r"at t = 30\.1 s"):
        forerun.design("stage", overrides=overrides)
