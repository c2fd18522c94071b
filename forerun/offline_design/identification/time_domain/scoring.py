"""How well the data support a fit: its likelihood, less a charge for all that it claims.

Each fit's residual may be white, or drift as a disturbance does. So further poles must explain
more than a disturbance could: real plants have no true order, and else each would pay for itself.
"""

import math
from functools import lru_cache

import numpy as np

from forerun.arrays import Floats, Integers
from forerun.errors import InputError
from forerun.offline_design.identification.structure import roots_of
from forerun.offline_design.identification.time_domain.record import Record
from forerun.offline_design.identification.time_domain.regression import NEGLIGIBLE, TimeFit

# What else a model claims, counted as so many parameters. These are such that simulated step tests
# keep an undershoot of five times the noise, and measured heaters get no resonance.
_FEEDTHROUGH, _OVERSHOOT, _FURTHER_POLE = 0.5, 0.7, 1.2
# Feedforward inverts it, so one that is not there does more harm than any other root.
_UNSTABLE_ZERO = 1.0
# A resonance among further poles, or a second pole that outlasts the record: each can mimic any one
# disturbance.
_MIMIC = 5.0
# In units of log-likelihood: a plant that did not rest at its first input can hardly be told from
# one with an early step.
_PASTS = {"rest": 0.0, "idle": 10.0, "free": 35.0}
# In a loop that is disturbed, by friction above all, a parameter must remove this share of the rest.
_LEAST_GAIN = 0.15
_CELLS = 60


def charge(record: Record) -> float:
    """For one parameter."""
    plain = _plain_charge(record)
    if all(len(taps) == 1 for taps in record.whitening):
        return plain
    return plain + _LEAST_GAIN * len(record) * (min(record.band[1], 0.5) - record.band[0])


def _plain_charge(record: Record) -> float:
    """A little more than Schwarz's."""
    return math.log(len(record)) / 2 + 1


def unlikelihood(record: Record, residual: Floats) -> float:
    """Whittle's negative log-likelihood of a weighed residual, under the noise that suits it best."""
    edges, shapes, extras = _noise_shapes(len(record), record.band)
    power = np.abs(np.fft.rfft(residual, axis=0)[: edges[-1]]) ** 2 / len(record)
    power += NEGLIGIBLE**2 * record.y.var(axis=0)
    sums, counts = np.add.reduceat(power, edges[:-1], axis=0), np.diff(edges)
    costs = counts.sum() * np.log(1 / shapes @ sums / counts.sum())
    costs += (np.log(shapes) @ counts + extras * _plain_charge(record))[:, None]
    return float(np.nan_to_num(costs, nan=np.inf, posinf=np.inf).min(axis=0).sum())


def score(fit: TimeFit) -> float:
    """The least is the best."""
    record, claims = fit.regression.record, fit.count + _FEEDTHROUGH * len(fit.form.direct)
    for chain in fit.guess.chains:
        pairs = chain.poles[chain.poles.imag > 0]
        # Beyond the band, a resonance is free to bend the response in any way at all.
        if (pairs.imag > 4 * np.pi * record.band[1]).any():
            return math.inf
        ringing = (pairs.imag > abs(pairs.real)).sum() * (chain.order > 2)
        # Within the record, a pole should decay by e², or else swing through a whole cycle.
        lasting = (
            np.maximum(abs(chain.poles.real) / 2, abs(chain.poles.imag) / 6) * len(record) < 1
        ).sum()
        claims += _OVERSHOOT * len(pairs) + _FURTHER_POLE * max(chain.order - 2, 0)
        claims += _MIMIC * (ringing + max(lasting - 1, 0))
    if record.inputs == record.outputs == 1:
        try:
            claims += _UNSTABLE_ZERO * (roots_of(fit.plant).zeros.real > 0).sum()
        except (InputError, np.linalg.LinAlgError):  # it has no gain
            return math.inf
    cost = unlikelihood(record, fit.residual / fit.regression.weights)
    return float(cost + charge(record) * claims + _PASTS[fit.regression.past])


@lru_cache(maxsize=8)
def _noise_shapes(count: int, band: tuple[float, float]) -> tuple[Integers, Floats, Floats]:
    """The edges of cells of the DFT; spectra on these cells; and how many parameters each has."""
    first = max(math.ceil(band[0] * count), 1)
    last = max(math.floor(min(band[1], 0.5) * count), first + 1)
    edges = np.unique(np.geomspace(first, last + 1, _CELLS).round().astype(int))
    bins = np.sin(np.pi * (edges[1:] + edges[:-1] - 1) / 2 / count) * count / np.pi
    corners = np.geomspace(2, 100 * count, 40)[:, None]
    shapes, extras = [np.ones((1, len(bins)))], [0.0]
    for steepness in (1, 2):
        for level in (0, 3, 10, 30, 100):
            shapes.append(1 + (corners**2 / (bins**2 + level**2)) ** steepness)
            extras += [1.0 + bool(level)] * len(corners)
    return edges, np.vstack(shapes), np.array(extras)
