"""How well the data support a fit: its likelihood, less a charge for all that it claims.

Each fit's residual may be white, or drift as a disturbance does. So further poles must explain
more than a disturbance could: real plants have no true order, and else each would pay for itself.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np

from forerun.arrays import Floats
from forerun.errors import InputError
from forerun.offline_design.identification.structure import roots_of
from forerun.offline_design.identification.time_domain.noise import (
    coloured,
    fitted_noise,
    plain_charge,
)
from forerun.offline_design.identification.time_domain.record import Record
from forerun.offline_design.identification.time_domain.regression import (
    NEGLIGIBLE,
    TimeFit,
    least_squares,
)

# What else a model claims, counted as so many parameters. These are such that simulated step tests
# keep an undershoot of five times the noise, and measured heaters get no resonance.
_FEEDTHROUGH, _OVERSHOOT, _FURTHER_POLE = 0.5, 0.7, 1.2
# Feedforward inverts it, so one that is not there does more harm than any other root.
_UNSTABLE_ZERO = 1.0
# A resonance among further poles, or a pole that outlasts the record beside another such root:
# each can mimic any one disturbance.
_MIMIC = 5.0
# In units of log-likelihood: a plant that did not rest at its first input can hardly be told from
# one with an early step.
_PASTS = {"rest": 0.0, "idle": 10.0, "free": 35.0}
_SCORES: WeakKeyDictionary[TimeFit, float] = WeakKeyDictionary()


def charge(record: Record) -> float:
    """For one parameter."""
    return plain_charge(len(record)) * record.burstiness


def _noise_of(record: Record, residual: Floats) -> tuple[float, Floats]:
    return fitted_noise(residual, record.band, NEGLIGIBLE**2 * record.y.var(axis=0))


def unlikelihood(record: Record, residual: Floats) -> float:
    return _noise_of(record, residual)[0]


def lost_to_drift(fit: TimeFit) -> float:
    """By how much the score would fall if the fit had not taken drifting noise as white."""
    regression, residual = fit.regression, fit.residual / fit.regression.weights
    record = regression.record
    cost, power = _noise_of(record, residual)
    if not np.ptp(power, axis=0).any() or cost == math.inf:
        return 0.0
    slopes = np.hstack([regression.slopes(fit), fit.span]).reshape(*residual.shape, -1)
    both = np.concatenate([slopes / regression.weights[:, None], residual[:, :, None]], axis=2)
    # The first bin holds only the offset.
    rows = coloured(both - both.mean(axis=0), 1 / power).reshape(residual.size, -1)
    if not np.isfinite(rows).all():
        return 0.0
    step = least_squares(rows[:, :-1], rows[:, -1])[0]
    return max(cost - unlikelihood(record, residual - both[:, :, :-1] @ step), 0.0)


def score(fit: TimeFit) -> float:
    """The least is the best."""
    if fit not in _SCORES:
        _SCORES[fit] = _score(fit)
    return _SCORES[fit]


def _score(fit: TimeFit) -> float:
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
            zeros = roots_of(fit.plant).zeros * record.period
        except (InputError, np.linalg.LinAlgError):  # it has no gain
            return math.inf
        claims += _UNSTABLE_ZERO * (zeros.real > 0).sum()
        claims += _MIMIC * min(lasting, (np.abs(zeros) * len(record) < 2).sum())
    cost = unlikelihood(record, fit.residual / fit.regression.weights)
    return float(cost + charge(record) * claims + _PASTS[fit.regression.past])
