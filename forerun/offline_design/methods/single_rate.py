"""Approximate inverses of the sampled plant, which leave its unstable zeros alone.

Ohnishi, Beauduin and Fujimoto, IEEE/ASME Trans. Mechatronics 24(2), 2019, eq. (9). Zeros on the
unit circle count as unstable. Whole ticks of delay are made up for by preview.
"""

import numpy as np

from forerun.offline_design.methods.interface import Design, NoOptions, Problem
from forerun.offline_design.roots import written_zero
from forerun.offline_design.sampled.factors import Factors, factorise, on_circle
from forerun.offline_design.sampled.filter_design import filter_design

_NO_TAPS = np.ones(1)


def npzi(problem: Problem, options: NoOptions) -> Design:
    """Ignore the unstable zeros, but for their gain at rest."""
    factors = _factors(problem)
    return filter_design(problem, factors.inverse_player(_NO_TAPS, factors.declared_ticks))


def zmetc(problem: Problem, options: NoOptions) -> Design:
    """Invert their mirror images in the unit circle, which leaves an error of phase alone."""
    factors = _factors(problem)
    # A zero on the circle is its own image, and would ring for ever.
    ignored = on_circle(factors.unstable)
    images = 1 / factors.unstable[~ignored]
    notes = tuple(
        f"The zero at {written_zero(zero)} lies on the unit circle, so zmetc ignores it as npzi "
        "does, and the magnitude is not exact near its frequency."
        for zero in factors.unstable[ignored & (factors.unstable.imag >= 0)]
    )
    player = factors.inverse_player(_NO_TAPS, factors.declared_ticks, poles=images)
    return filter_design(problem, player, notes=notes)


def zpetc(problem: Problem, options: NoOptions) -> Design:
    """Add their mirror images as zeros, which leaves an error of magnitude alone (Tomizuka)."""
    factors = _factors(problem)
    preview = factors.lag + len(factors.unstable)
    player = factors.inverse_player(_NO_TAPS, preview, zeros=1 / factors.unstable)
    return filter_design(problem, player)


def _factors(problem: Problem) -> Factors:
    problem.require_scalar()
    factors = factorise(problem.model)
    factors.require_level()
    return factors
