"""Seeded step tests of plants with one or two lags and a delay, by partial fractions."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.signal


class StepTest(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    gain: float
    rings: bool


def step_test(seed, undershoots=False):
    """Of 300 to 1000 samples over 2.5 to 8 time constants, noisy or quantised up to 1% of the rise.

    An undershoot is five times the noise.
    """
    rng = np.random.default_rng([seed, undershoots])
    count = int(rng.integers(300, 1001))
    first, delay = int(rng.integers(1, count // 8)), rng.uniform(0, 0.1) * count
    lag, level = (count - first - delay) / rng.uniform(2.5, 8), rng.uniform(0.001, 0.01)
    damping = rng.uniform(0.3, 1)
    den = [
        [lag, 1],
        np.polymul([lag, 1], [lag * rng.uniform(0.05, 1), 1]),
        [(damping * lag) ** 2, 2 * damping**2 * lag, 1],
    ][rng.choice(3, p=[0.3, 0.55, 0.15] if undershoots else [0.45, 0.4, 0.15])]
    t = np.arange(count) - first - delay

    def answer(lead):
        residues, poles, _ = scipy.signal.residue([-lead, 1], np.polymul(den, [1, 0]), tol=1e-12)
        return (t > 0) * (residues * np.exp(np.outer(t.clip(0), poles))).sum(axis=1).real

    lead = 0.0
    if undershoots:
        lead = scipy.optimize.brentq(lambda x: answer(x).min() + 5 * level, 1e-6, 10 * lag)
    gain, step = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 1), rng.uniform(5, 50)
    size, kind = abs(gain * step) * level, 0 if undershoots else rng.integers(3)
    noise = size * [1, 0, rng.uniform(0.1, 0.6)][kind] * rng.normal(size=count)
    y = rng.uniform(0, 30) + gain * step * answer(lead) + noise
    u = rng.choice([0, 20]) + step * (np.arange(count) >= first)
    return StepTest(
        u, np.round(y / size) * size if kind else y, gain, np.iscomplex(np.roots(den)).any()
    )
