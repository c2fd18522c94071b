import control
import numpy as np
import pytest

import forerun
from forerun.errors import DesignError, InputError
from tests.offline_design.squaring.plants import (
    PERIOD,
    POINTS,
    cart,
    discrete,
    example,
    experiment,
    filter_response,
    lifted,
    random_plant,
    response,
    simulate,
)


def design(system, **keys):
    """An unstable plant gets the feedback of python-control's LQG design."""
    tables = experiment(discrete(system), "squaring-down", **keys)
    if np.abs(system.poles()).max() > 1:
        a, b, c = system.A, system.B, system.C
        gain = control.dlqr(a, b, np.eye(len(a)), np.eye(system.ninputs))[0]
        observer = control.dlqr(a.T, c.T, np.eye(len(a)), np.eye(len(c)))[0].T
        matrices = {"A": a - b @ gain - observer @ c, "B": observer, "C": gain}
        tables["feedback"] = {key: matrix.tolist() for key, matrix in matrices.items()}
    return forerun.design(tables)


def assert_inverts(system, plan):
    product = response(system) @ filter_response(plan)
    assert np.abs(product - np.eye(system.noutputs)).max() < 1e-8
    assert max(map(abs, poles(plan)), default=0) < 1
    assert plan.findings["predicted"]["max_error"] < 1e-8


def poles(plan):
    return np.array([complex(pole) for pole in plan.findings["filter_poles"]])


@pytest.mark.parametrize("seed", range(30))
def test_random_plants_are_inverted_and_keep_their_stable_zeros(seed):
    zeros = [[], [0.7], [0.3 + 0.8j, 0.3 - 0.8j]][seed % 3]
    system = random_plant(seed, zeros, radius=1.2 if seed % 5 == 0 else 0.9)
    plan = design(system)
    assert_inverts(system, plan)
    assert all(np.abs(poles(plan) - zero).min() < 1e-7 for zero in zeros)


@pytest.mark.parametrize("seed", range(12))
def test_a_planted_unstable_zero_is_named(seed):
    zeros, text = [
        ([1.3], r"1\.3:"),
        ([-1.1 + 0.5j, -1.1 - 0.5j], r"-1\.1 ± 0\.5j"),
        ([2.0, 2.0], "2[: ]"),
    ][seed % 3]
    with pytest.raises(DesignError, match=f"unstable invariant zero at z = {text}"):
        design(random_plant(seed, zeros))


@pytest.mark.parametrize("seed", range(12))
def test_zeros_are_placed_on_random_plants(seed):
    fixed = [0.85] * (seed % 2)
    system = random_plant(seed, fixed)
    wanted = np.linspace(-0.6, 0.6, len(poles(design(system))) - len(fixed))
    plan = design(system, compensator_zeros=wanted.tolist())
    assert_inverts(system, plan)
    assert all(np.abs(poles(plan) - zero).min() < 1e-6 for zero in [*wanted, *fixed])


def test_repeated_zeros_give_a_filter_without_a_tail():
    result = simulate(example(3, compensator_zeros=[0, 0], observer_poles=[0]))
    assert np.ptp(result.signals.u[33:], axis=0).max() < 1e-13
    assert result.max_error < 1e-13


@pytest.mark.parametrize("seed", [0, 2, 4, 6])
def test_the_white_design_has_the_least_weighted_energy_of_any_causal_input(seed):
    system, ticks = random_plant(seed), 140
    weights = np.arange(1.0, system.ninputs + 1)
    plan = design(system, reference_order=0, actuator_weights=weights.tolist())
    own, player = plan.feedforwards[0].player.system, plan.feedforwards[0].player
    pulses = lifted(control.ss(own.a, own.b, own.c, own.d), ticks)[:, : system.noutputs]
    pulses = pulses.reshape(ticks, system.ninputs, -1)
    pulses = np.apply_along_axis(np.convolve, 0, pulses, player.taps)[:ticks]
    plant = lifted(system, ticks) / np.tile(np.sqrt(weights), ticks)
    for output in range(system.noutputs):
        # Each output's pulse is known only as early as its own relative degree needs.
        degree = np.argmax(np.abs(plant[output :: system.noutputs, 0]) > 1e-9)
        pulse = np.eye(len(plant))[degree * system.noutputs + output]
        least = np.sum((np.linalg.pinv(plant, rcond=1e-11) @ pulse) ** 2)
        assert np.sum(pulses[:, :, output] ** 2 * weights) == pytest.approx(least, rel=1e-6)


def test_a_square_minimum_phase_plant_gets_its_plain_inverse():
    num, den = [[[1, -0.5], [0.2]], [[0.1], [1, 0.3]]], [1, -0.6, 0.08]
    plan = forerun.design(experiment({"num": num, "den": den, "dt": PERIOD}, "squaring-down"))
    plant = np.array([[np.polyval(top, POINTS) for top in row] for row in num])
    inverse = np.linalg.inv(np.moveaxis(plant / np.polyval(den, POINTS), 2, 0))
    np.testing.assert_allclose(filter_response(plan), inverse, atol=1e-12)


def test_equal_actuators_share_the_work_by_their_weights():
    plant = {"num": [[[1], [1]]], "den": [1, 20, 0]}
    u = simulate(experiment(plant, "squaring-down", actuator_weights=[1, 4])).signals.u
    np.testing.assert_allclose(u[:, 0], 4 * u[:, 1], atol=1e-9)


def test_the_carts_static_gain_cancels_most_of_the_flexible_mode():
    result = simulate(cart(compensator="static"))
    (first,), (second,) = result.plan.findings["compensator_gain"]
    # The continuous plant's zeros are stable for these ratios, by Routh's criterion.
    assert -1 < first / second < -0.4
    assert result.max_error < 1e-13


@pytest.mark.parametrize(
    "keys",
    [{}, {"actuators": True}, {"compensator": "static"}, {"compensator_zeros": [0.9, 0.95, -0.8]}],
)
def test_the_cart_stays_put_for_ten_minutes_without_feedback(keys):
    result = simulate(cart(**keys), loop__duration="600 s")
    assert np.abs(result.signals.u[60_000:]).max() < 1e-100
    assert result.max_error < 1e-9


def test_an_online_reference_is_followed_one_tick_late():
    steps = {"kind": "steps", "times": [0.1], "levels": [1.0], "filter_time": 0.3, "online": True}
    signals = simulate(example(3) | {"reference": steps}).signals
    assert signals.r.max() > 0.99
    np.testing.assert_allclose(signals.y[1:], signals.r[:-1], atol=1e-12)


def test_a_delay_needs_that_much_preactuation():
    tables = cart(preactuation="1 ms")
    with pytest.raises(DesignError, match="must begin 3 ms before"):
        simulate(tables, plant__delay="3 ms")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"compensator_zeros": [0.1]}, "needs 2 compensator_zeros for this plant, not 1"),
        ({"compensator_zeros": [0.1, 0.2], "observer_poles": [0, 0]}, "needs 1 observer_poles"),
        ({"compensator_zeros": [0.1, 1.2]}, "inside the unit circle"),
        ({"compensator_zeros": [0.1, "0.2+0.1j"]}, "without its conjugate"),
        ({"compensator": "dynamic"}, "needs compensator_zeros"),
        ({"observer_poles": [0.5]}, "needs compensator_zeros"),
        ({"compensator_gain": [1, 2, 3]}, r"needs 2 row\(s\) of 1"),
        ({"compensator_gain": [0, 0]}, "cannot move every output"),
        ({"compensator_gain": [1, 1], "compensator_zeros": [0, 0]}, "has both"),
        ({"actuator_weights": [1, 0]}, "more than 0"),
        ({"actuator_weights": [1, 2, 3]}, "3 values for 2"),
        ({"reference_order": 11}, "reference_order"),
    ],
)
def test_bad_keys_are_explained(keys, message):
    with pytest.raises((InputError, DesignError), match=message):
        forerun.design(example(3, **keys))
