"""Reasons to pass over a fit although it has the best score."""

from functools import cache

import numpy as np

from forerun.offline_design.identification.properties import zeros_of
from forerun.offline_design.identification.time_domain.regression import Regression, TimeFit
from forerun.offline_design.identification.time_domain.scoring import charge, lost_to_drift, score

# A rival's score may be worse by the charge for this many parameters.
_REACH = 10


def unsupported(fits: list[TimeFit]) -> list[TimeFit]:
    """The best of `fits`, all to one record, for as long as a simpler one is to be preferred."""
    ranked, own = sorted(fits, key=score), fits[0].regression
    first, reach = own.record.held_out, score(min(fits, key=score)) + _REACH * charge(own.record)

    @cache
    def held_out_error(fit: TimeFit) -> float:
        trained = Regression(own.record[:first], own.past, own.stable).refine(fit.guess, steps=15)
        held = Regression(own.record.from_sample(first), own.past, own.stable)
        return held.applied(trained).squares + own.floor

    despite_drift = cache(lambda fit: score(fit) - lost_to_drift(fit))
    for place, fit in enumerate(ranked):
        later = ranked[place + 1 :]
        if later and score(later[0]) <= reach and _has_false_zero(fit):
            continue
        simpler = [each for each in later if each.form.order < fit.form.order][:3]
        simpler = [each for each in simpler if not _has_false_zero(each)]
        # Drift throws least squares off, and a further pole may only be making up for that.
        doubts = (charge(own.record) * np.log(each.squares / fit.squares) for each in simpler)
        if any(
            despite_drift(s) + d < despite_drift(fit) for s, d in zip(simpler, doubts, strict=True)
        ):
            continue
        near = [each for each in simpler[:1] if first and score(each) <= reach]
        if not any(held_out_error(fit) > 4 * held_out_error(each) for each in near):
            return ranked[:place]
    return []


def _has_false_zero(fit: TimeFit) -> bool:
    """One that is unstable, and that the data do not place, or that is far above their band."""
    record = fit.regression.record
    if record.inputs > 1 or score(fit) == np.inf:
        return False
    zeros = zeros_of(fit.plant) * record.period
    suspect = (zeros.real > 0) & (np.abs(zeros) * len(record) > 0.1)
    if not suspect.any():
        return False
    # With feedthrough, the zero's place trades with the delay, though its side is sure.
    is_vague = (2 * fit.deviations.zeros.real * record.period > zeros.real) & (not fit.form.direct)
    top = 6 * np.pi * min(record.band[1], 0.25)
    return bool((suspect & (is_vague | (np.abs(zeros) > top))).any())
