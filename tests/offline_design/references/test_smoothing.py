"""Costalunga and Piazzi (2015). Figures are the paper's, recomputed to more digits."""

import math

import numpy as np
import pytest
from scipy.interpolate import BPoly

import forerun
from forerun.errors import InputError
from forerun.offline_design.references.smoothing import least_smoothing_time
from tests.plants import experiment

RAMP = {"kind": "terms", "terms": [{"polynomial": [1, 1]}]}


def plan_of(reference):
    return forerun.design(experiment({"num": [1], "den": [1, 1]}, reference=reference))


def hermite(goals, time):
    return BPoly.from_derivatives([0, time], [np.zeros(len(goals)), goals])


def worst_share(goals, bounds, time):
    polynomial, times = hermite(goals, time), np.linspace(0, time, 1501)
    return max(np.abs(polynomial(times, i)).max() / bound for i, bound in enumerate(bounds))


@pytest.mark.parametrize(
    ("name", "keys", "expected"),
    [
        ("costalunga-1", {}, 1.5),
        ("costalunga-1", {"reference.smoothing_bounds": [1, 1, 0.6]}, 1.907935),
        ("costalunga-2", {}, 2.478238),
    ],
)
def test_the_least_smoothing_time_is_the_papers(name, keys, expected):
    found = forerun.design(name, overrides=keys | {"feedforward.method": "none"}).findings
    assert found["smoothing_time"] == pytest.approx(expected, abs=6e-7)


@pytest.mark.parametrize(
    ("name", "time", "times", "inputs"),
    [
        (
            "costalunga-1",
            1.5,
            [-2, -1, 0, 0.5, 1, 1.5, 2, 4],
            [0.130487, 0.354700, 0.964174, 1.301693, 1.678404, 2.098261, 2.559598, 4.508066],
        ),
        (
            "costalunga-2",
            2.479,
            [-2, -1, 0, 0.5, 1, 2, 3, 5],
            [-2.651546, 0.369845, 20.678804, -3.630625, -23.320306, 4.779913, 14.784579, -0.354912],
        ),
    ],
)
def test_the_inverse_inputs_are_the_papers(name, time, times, inputs):
    result = forerun.simulate(name, overrides={"reference.smoothing": time}, intersample=False)
    rows = np.round(np.array(times) * 1000).astype(int) - result.signals.tick[0]
    np.testing.assert_allclose(result.signals.u[rows, 0], inputs, rtol=0, atol=6e-7)
    assert result.max_error < 1.1e-3  # half a period at a speed of 2


def test_feasible_times_beyond_a_gap_are_found_and_those_in_it_refused():
    # The feasible set is [1.907935, 2.279241] and [4.387426, 11.443536].
    keys = RAMP | {"smoothing_bounds": [1, 1, 0.6]}
    for time in (1.91, 2.27, 4.39, 11.44):
        assert plan_of(keys | {"smoothing": time}).findings["smoothing_time"] == time
    for time in (1.9, 2.28, 4.38, 11.45):
        with pytest.raises(InputError, match="breaks smoothing_bounds"):
            plan_of(keys | {"smoothing": time})
    # With a bound of 0.45 the first interval is gone: |p''(τ)| = (4τ − 6)/τ².
    expected = (4 + math.sqrt(16 - 24 * 0.45)) / 0.9
    found = least_smoothing_time(np.ones((2, 1)), np.array([1, 1, 0.45]))
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_no_shorter_time_is_feasible(seed):
    rng = np.random.default_rng(seed)
    goals, feasible = rng.normal(size=rng.integers(1, 7)), rng.uniform(0.5, 6)
    polynomial, times = hermite(goals, feasible), np.linspace(0, feasible, 1501)
    bounds = np.array([np.abs(polynomial(times, i)).max() for i in range(len(goals) + 1)])
    bounds *= rng.uniform(1.001, 3, len(bounds))
    found = least_smoothing_time(goals[:, None], bounds)
    assert found <= feasible
    assert 1 - 1e-4 < worst_share(goals, bounds, found) < 1 + 1e-8
    assert all(worst_share(goals, bounds, t) > 1 for t in np.linspace(0.02, 0.999, 40) * found)


@pytest.mark.parametrize("order", [0, 1, 4, 7, 15, 30, 49])
def test_the_polynomial_is_hermites_at_any_order(order):
    sine = {"kind": "sines", "amplitudes": [1], "omegas": [2], "phases": [0.3], "start": 0.5}
    waveform = plan_of(sine | {"smoothing": 1.5, "smoothing_order": order}).reference
    goals = [2.0**i * math.sin(0.3 + i * math.pi / 2) for i in range(order + 1)]
    # Bernstein's coefficients are the goals' partial sums, which is stable at any order.
    degree = 2 * order + 1
    last = [
        sum(math.comb(j, i) * (-1.5) ** i * goals[i] / math.perm(degree, i) for i in range(j + 1))
        for j in range(order + 1)
    ]
    polynomial = BPoly(np.append(np.zeros(order + 1), last[::-1])[:, None], [0.5, 2])
    times = np.linspace(0.5, 2, 200, endpoint=False)
    np.testing.assert_allclose(waveform(times)[:, 0], polynomial(times), atol=1e-13)
    np.testing.assert_allclose(waveform(times + 1.5)[:, 0], np.sin(2 * times - 0.7), atol=1e-14)


@pytest.mark.parametrize("order", [7, 20])
def test_a_speed_bound_on_a_step_gives_the_closed_form(order):
    step = {"kind": "steps", "times": [0], "levels": [2], "smoothing": "auto"}
    plan = plan_of(step | {"smoothing_order": order, "smoothing_bounds": [2, 5]})
    peak = math.factorial(2 * order + 1) / math.factorial(order) ** 2 / 4**order
    assert plan.findings["smoothing_time"] == pytest.approx(2 * peak / 5, rel=1e-9)


def test_a_reference_that_starts_smoothly_needs_no_time():
    move = {"kind": "move", "height": 1.6e-3, "time": 0.05, "smoothing": "auto"}
    plan = plan_of(move | {"smoothing_order": 7, "smoothing_bounds": [1, 1, 1]})
    assert plan.findings["smoothing_time"] == 0


def test_it_goes_ahead_of_a_cycle_and_is_not_repeated():
    saw = RAMP | {"repeat": True, "cycle_time": 0.25, "smoothing": 1, "smoothing_order": 1}
    found = plan_of(saw).reference(np.array([0.5, 1.1, 100.1]))
    np.testing.assert_allclose(found[:, 0], [0.375, 1.1, 1.1])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"smoothing": "auto"}, "needs smoothing_bounds"),
        ({"smoothing": -1}, "a time above 0"),
        ({"smoothing_order": 2}, "but none"),
        ({"smoothing": "auto", "smoothing_bounds": [1, 0.5, 2]}, "derivative 1.*begins at 1"),
        ({"smoothing": "auto", "smoothing_bounds": [1, 1, 0.1]}, "no smoothing time"),
        ({"smoothing": 1, "smoothing_order": 0, "smoothing_bounds": [1, 1, 1]}, "at most 2"),
    ],
)
def test_impossible_smoothings_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        plan_of(RAMP | keys)
