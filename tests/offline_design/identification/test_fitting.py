import numpy as np
import pytest
import scipy.signal

from forerun.workflow.commands.identify import identify
from tests.offline_design.identification.plants import response, response_of

HERTZ = np.geomspace(1, 500, 300)
NOISE = 0.02


def random_roots(rng, count, unstable_share):
    def sides(count):
        return np.where(rng.random(count) < unstable_share, 1, -1)

    pairs = count // 2
    places = (np.arange(pairs) + rng.uniform(0.15, 0.85, pairs)) / max(pairs, 1)
    damping = 10 ** rng.uniform(-2, -0.7, pairs)
    upper = 4 * np.pi * 160**places * (sides(pairs) * damping + 1j * np.sqrt(1 - damping**2))
    real = sides(count % 2) * 10 ** rng.uniform(1, 3, count % 2)
    return np.concatenate([upper, upper.conj(), real])


def measured(true, seed=0, noise=NOISE):
    errors = np.random.default_rng(seed).normal(size=(len(true), 2)) @ [1, 1j] / np.sqrt(2)
    return true * (1 + noise * errors)


def random_plant(order, zeros, delay):
    rng = np.random.default_rng([order, zeros])
    return response(random_roots(rng, zeros, 0.3), random_roots(rng, order, 0), 1e3, delay, HERTZ)


@pytest.mark.parametrize(
    ("order", "zeros", "delay"),
    [
        (1, 0, 1e-3),
        (3, 3, 0),
        (5, 2, 5e-3),
        (8, 6, 3e-4),
        (8, 7, 0),
        (14, 11, 2e-3),
        (30, 28, 1e-3),
    ],
)
def test_a_random_plant_is_found_as_well_as_its_noise_allows(order, zeros, delay):
    true = random_plant(order, zeros, delay)
    found = identify((HERTZ, measured(true)), order=order, zeros=zeros)
    # Least squares leaves noise · √(parameters / data).
    expected = NOISE * np.sqrt((order + zeros + 2) / (2 * len(HERTZ)))
    assert np.sqrt(np.mean(np.abs(response_of(found, HERTZ) / true - 1) ** 2)) < 2 * expected
    assert found.delay == pytest.approx(delay, abs=1e-5)
    assert (found.poles.real <= 0).all()
    # The median of a Rayleigh variable.
    assert found.validation.median == pytest.approx(NOISE * np.sqrt(np.log(2)), rel=0.3)


def test_the_deviations_are_those_of_repeated_measurements():
    true = random_plant(4, 3, 0)
    fits = [
        identify((HERTZ, measured(true, seed)), order=4, zeros=3, delay=0) for seed in range(12)
    ]
    scatter = np.std([[found.gain, found.steady_gain, *found.poles.imag] for found in fits], axis=0)
    told = fits[0].deviations
    ratios = np.array([told.gain, told.steady_gain.item(), *told.poles.imag]) / scatter
    assert (ratios > 0.5).all() and (ratios < 2).all()


def test_the_order_and_the_zeros_are_chosen():
    found = identify((HERTZ, measured(random_plant(6, 3, 1e-3))))
    assert (len(found.poles), len(found.zeros)) == (6, 3)


def test_too_high_an_order_is_kept_but_the_right_one_suggested():
    found = identify((HERTZ, measured(random_plant(4, 2, 0))), order=6, zeros=4)
    assert (len(found.poles), found.suggested.order, found.suggested.zeros) == (6, 4, 2)


def test_integrators_and_the_delay_stay_where_they_are_pinned():
    true = response([50.0], [0, 0, -300], -7, 1e-3, HERTZ)
    found = identify((HERTZ, measured(true)), order=3, zeros=1, integrators=2, delay="1 ms")
    assert list(found.poles[1:]) == [0, 0]
    assert [found.poles[0], found.zeros[0], found.gain] == pytest.approx([-300, 50, -7], rel=0.01)
    assert found.delay == pytest.approx(1e-3, rel=1e-12)


def test_unstable_poles_are_found_only_when_allowed():
    source = HERTZ, measured(response([], [40, -60], 1e3, 0, HERTZ))
    found = identify(source, order=2, zeros=0, unstable=True)
    assert found.poles == pytest.approx([-60, 40], rel=0.01)
    stable = identify(source, order=2, zeros=0)
    assert (stable.poles.real <= 0).all()
    assert "--unstable" in stable.notes[0]


def test_noisy_lines_count_for_less():
    true, noise = random_plant(4, 2, 0), np.where(np.arange(len(HERTZ)) % 5, 0.3, 1e-3)
    found = identify((HERTZ, measured(true, noise=noise), noise * np.abs(true)), order=4, zeros=2)
    assert np.abs(response_of(found, HERTZ) / true - 1).max() < 2e-3


def test_a_sampled_response_gives_the_continuous_plant_and_a_fraction_of_a_tick():
    # 30/(s + 20) held for 1 ms and 0.3 ms late: the modified z-transform.
    z, late, whole = np.exp(2j * np.pi * HERTZ * 1e-3), np.exp(-20 * 0.7e-3), np.exp(-20e-3)
    value = 1.5 * ((1 - late) + (late - whole) / z) / (z - whole)
    found = identify((HERTZ, value), order=1, zeros=0, period="1 ms")
    assert [found.poles[0], found.gain, found.delay] == pytest.approx([-20, 30, 3e-4], rel=1e-6)


def test_the_uncertainty_weight_covers_a_mode_that_the_model_lacks():
    true = scipy.signal.freqs([1, 30, 1.1e6], np.polymul([1, 20], [1, 30, 1e6]), 2 * np.pi * HERTZ)[
        1
    ]
    found = identify((HERTZ, true), order=1, zeros=0)
    error = np.abs(true / response_of(found, HERTZ) - 1)
    assert error.max() > 1
    assert (np.interp(HERTZ, *found.uncertainty) >= error - 1e-9).all()
