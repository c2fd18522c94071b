"""The expected inputs come from dense least squares on the lifted plant."""

import control
import numpy as np
import pytest

import forerun
from forerun.errors import DesignError
from tests.offline_design.squaring.plants import (
    PERIOD,
    cart,
    discrete,
    example,
    experiment,
    lifted,
    random_plant,
    simulate,
)

METHOD = "norm-optimal"


def from_rest(system, **keys):
    height = np.arange(1.0, system.noutputs + 1).tolist()
    result = simulate(experiment(discrete(system), METHOD, height=height, **keys))
    return result, lifted(system, result.ticks), result.signals.r.ravel()


@pytest.mark.parametrize("seed", range(8))
def test_it_is_the_exact_input_of_least_weighted_energy(seed):
    system = random_plant(seed, [[], [0.5]][seed % 2], radius=0.6)
    weights = np.arange(1.0, system.ninputs + 1)
    result, plant, r = from_rest(system, preactuation=0.05, actuator_weights=weights.tolist())
    roots = np.tile(np.sqrt(weights), result.ticks)
    least = (np.linalg.pinv(plant / roots, rcond=1e-11) @ r / roots).reshape(-1, system.ninputs)
    # The dense solution knows of nothing beyond the run, so it differs near the end.
    np.testing.assert_allclose(result.signals.u[:40], least[:40], atol=1e-6 * np.abs(least).max())
    assert result.max_error < 1e-11
    assert not result.plan.findings["notes"]


@pytest.mark.parametrize("seed", range(9))
def test_from_rest_it_leaves_the_least_squared_error_that_unstable_zeros_allow(seed):
    zeros = [[1.5], [1.2 + 0.9j, 1.2 - 0.9j], [1.6, 1.6]][seed % 3]
    result, plant, r = from_rest(random_plant(seed, zeros, radius=0.6), preactuation=0)
    least = r - plant @ np.linalg.lstsq(plant, r, rcond=1e-9)[0]
    assert np.abs(least).max() > 1e-4
    np.testing.assert_allclose(result.signals.error.ravel(), least, atol=1e-7)
    assert "preactuation is too short" in result.plan.findings["notes"][0]


@pytest.mark.parametrize("seed", range(12))
def test_with_enough_preactuation_nonminimum_phase_plants_track_exactly(seed):
    system = random_plant(seed, [1.4, -2.0], spare=seed % 2)
    result = simulate(experiment(discrete(system), METHOD))
    assert result.max_error < 1e-8
    zeros = np.array([complex(zero) for zero in result.plan.findings["unstable_zeros"]])
    assert all(np.abs(zeros - planted).min() < 1e-7 for planted in (1.4, -2.0))


@pytest.mark.parametrize("inputs", [1, 2, 3])
def test_the_trade_off_is_in_the_users_units_and_takes_any_plant(inputs):
    b = np.array([[1.0, 0.5, 3], [-0.7, 2.0, 0.1]])[:, :inputs]
    system = control.ss([[0.5, 0.2], [0, -0.3]], b, [[1, 0], [2e-4, 1e-4]], 0, PERIOD)
    weights = np.arange(2.0, inputs + 2)
    result, plant, r = from_rest(
        system, preactuation=0.1, effort_weight=0.01, actuator_weights=weights.tolist()
    )
    normal = plant.T @ plant + 0.01 * np.diag(np.tile(weights, result.ticks))
    least = np.linalg.solve(normal, plant.T @ r).reshape(-1, inputs)
    np.testing.assert_allclose(result.signals.u[:80], least[:80], atol=1e-9)


REFERENCES = {
    "move": {"kind": "move", "height": 0.01, "time": 0.3},
    "sines": {"kind": "sines", "amplitudes": [1e-3, 2e-3], "omegas": [9, 4]},
    "there and back": {
        "kind": "sequence",
        "moves": [{"to": 0.01, "time": 0.3, "dwell": 0.1}, {"to": 0, "time": 0.4}],
        "repeat": True,
    },
    "staircase": {"kind": "sequence", "moves": [{"height": 1e-3, "time": 0.3}], "repeat": True},
}


@pytest.mark.parametrize("reference", REFERENCES)
@pytest.mark.parametrize("plant", ["cart", "two outputs"])
def test_a_short_tape_serves_an_endless_run(plant, reference):
    tables = (
        cart(METHOD) if plant == "cart" else experiment(discrete(random_plant(1, [1.5])), METHOD)
    )
    tables["reference"] = REFERENCES[reference]
    tables["loop"]["duration"] = 60
    result = simulate(tables)
    tables["loop"]["duration"] = "forever"
    endless = forerun.design(tables).feedforwards[0].player.tape
    assert len(endless.samples) == len(result.plan.feedforwards[0].player.tape.samples) < 4000
    assert result.max_error < 1e-9


@pytest.mark.parametrize("actuators", [False, True])
def test_the_cart_stays_put_for_ten_minutes_without_feedback(actuators):
    result = simulate(cart(METHOD, actuators), loop__duration="600 s")
    assert result.max_error < 1e-12
    # A rigid 8 kg needs 8 × 9.372 × 0.01/0.3² N for this move, from two actuators.
    assert result.peak_input < 8 * 9.372 * 0.01 / 0.3**2 / 2


def test_a_short_period_wastes_no_energy_on_a_sampling_zero_that_the_inputs_nearly_share():
    coarse, fine = (forerun.design(cart(METHOD, True, period)) for period in (1e-3, 1e-4))
    assert fine.findings["input_energy"] == pytest.approx(coarse.findings["input_energy"], rel=1e-3)


def test_an_unstable_nonminimum_phase_plant_tracks_under_feedback():
    plant = {"zeros": [3.0], "poles": [1.1, 0.2], "gain": -0.1, "dt": PERIOD}
    assert simulate(experiment(plant, METHOD) | {"feedback": {"kp": 1.0}}).max_error < 1e-10


@pytest.mark.parametrize(("name", "most"), [("stage", 1e-14), ("analog-rig", 1e-10)])
def test_defaults_suit_the_other_papers_plants(name, most):
    assert simulate(name, feedforward__method=METHOD).max_error < most


def test_a_reference_at_rest_needs_no_input():
    result = simulate(example(1, METHOD) | {"reference": {"kind": "rest"}})
    assert result.plan.first_tick == 0
    assert not result.signals.u.any()


def test_a_trade_off_copes_with_a_zero_on_the_unit_circle():
    mass = experiment({"num": [1], "den": [1, 0, 0]}, METHOD, effort_weight=1e-14)
    assert simulate(mass).max_error < 1e-6


def test_a_zero_next_to_the_unit_circle_is_refused_at_once():
    plant = {"zeros": [1.000001], "poles": [0.5, 0.2], "gain": 1.0, "dt": PERIOD}
    with pytest.raises(DesignError, match=r"would have to look .* ahead"):
        forerun.design(experiment(plant, METHOD))


@pytest.mark.parametrize("seed", range(6))
def test_two_outputs_with_slow_light_modes_and_unstable_zeros(seed):
    """The inverse's gain is so high that plain powers of its matrix would diverge."""
    random = np.random.default_rng(seed)
    den = np.polymul(np.polymul([1, 0.5, 36], [1, 9, 22_500]), [1, 0, 0])

    def numerator(count):
        zeros = 10 ** random.uniform(0.7, 3, count) * random.choice([-1, 1], count)
        return (random.uniform(0.3, 2) * np.poly(zeros) / np.abs(zeros).prod()).tolist()

    plant = {"num": [[numerator(count), numerator(count)] for count in (3, 4)], "den": den.tolist()}
    assert simulate(experiment(plant, METHOD, 1e-3)).max_error < 1e-6
