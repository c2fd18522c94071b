import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import forerun
from forerun.errors import DesignError
from tests.plants import experiment, flexible, random_roots, zpk

METHOD = "optimal-preactuation"
THERE_AND_BACK = [
    {"height": 1, "time": 0.5, "dwell": 3.5},
    {"height": -1, "time": 0.4, "dwell": 3.6},
]
MASS = zpk([], [0, 0], 1)


def simulate(tables, preactuation="auto"):
    return forerun.simulate(tables, overrides={"feedforward.preactuation": preactuation})


@pytest.mark.parametrize(
    ("preactuation", "most", "bound"), [(0.0428, 0.75e-6, 0.4259768e-6), (0.01, 52e-6, 26.23027e-6)]
)
def test_the_stage_comes_near_its_bound_and_is_left_with_no_offset(preactuation, most, bound):
    overrides = {"feedforward.preactuation": preactuation, "loop.duration": 5}
    result = forerun.simulate("stage-short-preactuation", overrides=overrides)
    assert result.plan.findings["lower_bound"] == pytest.approx(bound, rel=1e-6)
    assert bound < result.max_intersample_error <= most
    assert result.signals.t[0] == pytest.approx(-preactuation)
    assert result.peak_input <= 1.5
    assert not result.saturated_ticks
    assert np.abs(result.signals.error[result.signals.t >= 1]).max() < 1e-12


def test_with_time_and_room_enough_it_is_an_exact_inverse():
    result = forerun.simulate("stage", overrides={"feedforward.method": METHOD})
    assert result.max_intersample_error < 4.74e-9
    assert result.plan.findings["windows"] == []


def test_the_error_is_within_a_percent_of_a_plain_linear_programs():
    num, den, limit = [-0.2, 0.3], [1, -1.4, 0.5], 1.2
    tables = experiment(
        {"num": num, "den": den, "dt": 0.01}, METHOD, limits={"input": [-limit, limit]}
    )
    tables["reference"]["time"] = 0.1
    result = simulate(tables, 0.03)
    r, ones = result.signals.r[:, 0], np.ones((len(result.signals), 1))
    lifted = scipy.signal.lfilter([0, *num], den, np.eye(len(r)), axis=0)
    least = scipy.optimize.linprog(
        np.append(0 * r, 1),
        np.block([[lifted, -ones], [-lifted, -ones]]),
        np.append(r, -r),
        bounds=[(-limit, limit)] * len(r) + [(0, None)],
    ).fun
    assert result.plan.findings["lower_bound"] <= least <= result.max_error <= 1.015 * least


@pytest.mark.parametrize("repeat", [False, True])
def test_every_move_of_a_sequence_is_brought_within_range_and_slew(repeat):
    reference = {"kind": "sequence", "moves": THERE_AND_BACK, "repeat": repeat}
    limits = {"input": [-35, 35], "slew": 900}
    result = simulate(experiment(MASS, METHOD, duration=60, reference=reference, limits=limits))
    u, t = result.signals.u[:, 0], result.signals.t
    assert 34.9 < np.abs(u).max() <= 35
    assert np.abs(np.diff(u, prepend=0)).max() <= 9
    assert not result.saturated_ticks
    assert result.max_intersample_error < 0.1
    assert np.abs(result.signals.error[np.isclose(t % 4, 2.25)]).max() < 1e-7


def test_a_heater_that_cannot_cool_runs_flat_out_until_it_has_caught_up():
    tables = experiment(zpk([], [-1], 1), METHOD, duration=10, limits={"input": [0, 2]})
    result = simulate(tables, 0)
    t, r = result.signals.t, result.signals.r[:, 0]
    at_full_power = (r - 2 * (1 - np.exp(-t))).max()
    assert at_full_power <= result.max_error < 1.011 * at_full_power
    assert result.signals.u.min() >= 0
    assert abs(result.signals.error[-1, 0]) < 1e-9


def test_an_unstable_plant_rejoins_its_ideal_state():
    tables = experiment(zpk([30], [2, -5], -1), METHOD, feedback={"kp": 1.0})
    result = simulate(tables, 0.05)
    assert result.max_intersample_error < 1.3 * result.plan.findings["lower_bound"]


def test_a_flexible_plant_of_order_22_is_left_with_no_offset():
    plant = flexible(np.random.default_rng(1), 10, 8000)
    move = {"kind": "move", "height": 1, "time": 0.05}
    result = simulate(experiment(plant, METHOD, period=1e-3, reference=move), 0.002)
    assert result.plan.findings["windows"]
    assert result.max_intersample_error < 1e-3
    assert abs(result.signals.error[-1, 0]) < 1e-8


@pytest.mark.parametrize("seed", range(8))
def test_random_plants_beat_truncation_and_keep_no_offset(seed):
    rng = np.random.default_rng(seed)
    zeros = np.append(random_roots(rng, seed % 4, 15, 200, 0.4, (0.3, 0.9)), rng.uniform(10, 25))
    poles = np.append(random_roots(rng, len(zeros), 3, 200), 0)
    plant = zpk(zeros, poles, 10 ** rng.uniform(-9, 10)) | {"delay": 0.0137 * (seed % 2)}
    best, cut = (
        simulate(experiment(plant, method, duration=8), 0.1)
        for method in (METHOD, "discrete-inversion")
    )
    assert best.plan.findings["lower_bound"] <= best.max_intersample_error < cut.max_error
    assert abs(best.signals.error[-1, 0]) < 1e-8 < abs(cut.signals.error[-1, 0])


def test_a_level_that_the_limits_cannot_hold_is_refused():
    with pytest.raises(DesignError, match=r"no input within the limits.*slower or smaller"):
        forerun.design(experiment(zpk([], [-5], 5), METHOD, limits={"input": [-0.5, 0.5]}))


def test_a_pure_gain_spreads_a_move_that_is_too_steep():
    plant = {"num": [2], "den": [1], "dt": 0.01, "delay": 0.01}
    result = simulate(experiment(plant, METHOD, limits={"slew": 1}))
    r, t = result.signals.r[:, 0], result.signals.t
    # The output rises by at most 2 a second, and shares the shortfall between before and after.
    least = (r - r[:, None] - 2 * np.abs(t - t[:, None])).max() / 2
    assert least <= result.max_error < 1.02 * least
