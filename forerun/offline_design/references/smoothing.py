"""The polynomial that leads from rest into a reference: Costalunga and Piazzi (2015)."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from forerun.arrays import Floats
from forerun.errors import InputError
from forerun.offline_design.references.polynomials import piece_segments, split_polynomial
from forerun.offline_design.references.smoothness import derivative_sizes
from forerun.schema.reference import ReferenceTable
from forerun.units import with_unit
from forerun.waveform import SNAP, Waveform

# That of a move of the default degree.
_DEFAULT_ORDER = 7
# A bound may be met exactly, as at the polynomial's end, so it is relaxed by the rounding error.
_SLACK = 1e-14
_LEAST_STEP = 1e-10
_MOST_CUTS = 5000


def smoothed(waveform: Waveform, table: ReferenceTable) -> tuple[Waveform, float]:
    """Eq. (11): the polynomial, then the waveform delayed by it. Also that delay in seconds."""
    if table.smoothing is None or not len(waveform.starts):
        return waveform, 0.0
    bounds, order = np.array(table.smoothing_bounds or []), table.smoothing_order
    if order is None:
        order = len(bounds) - 2 if len(bounds) else _DEFAULT_ORDER
    start = float(waveform.starts[0])
    goals = waveform.with_derivatives(order)(np.array([start])).reshape(order + 1, -1)
    # What is meant to start at 0 does so only to rounding, which a short time would magnify.
    goals[np.abs(goals) < 1e-13 * derivative_sizes(waveform, order)[:, None]] = 0
    if isinstance(table.smoothing, str):
        time = least_smoothing_time(goals, bounds)
    else:
        time = table.smoothing
        _require_reachable(goals, bounds)
        if len(bounds) and _next_candidate(goals, bounds, time) > time * (1 + 1e-6):
            raise InputError(
                f"a smoothing of {with_unit(time, 's', 6)} breaks smoothing_bounds. Raise them, "
                'or set smoothing = "auto".'
            )
    if not time:
        return waveform, 0.0
    if time < 1000 * SNAP:
        raise InputError(f"a smoothing of {with_unit(time, 's')} is too short to act. Lengthen it.")
    pieces = np.stack([split_polynomial(_polynomial(goal, time)) for goal in goals.T], axis=1)
    later = waveform.delayed(time)
    whole = Waveform.of(piece_segments(start, time, pieces) + later.segments(), later.channels)
    cycle = {key: getattr(later, key) for key in ("cycle_rise", "cycle_start", "cycle_length")}
    return replace(whole, **cycle), time


def least_smoothing_time(goals: Floats, bounds: Floats) -> float:
    """The global solution of Problem 4, for `goals` as (derivative, channel).

    The feasible times need not form an interval. But at a fixed share of the way, each bound is a
    polynomial inequality in the time, so a violation rules out all times up to its next root.
    Jumping from root to root from below therefore passes over no feasible time.
    """
    if not goals.any():
        return 0.0
    _require_reachable(goals, bounds)
    sizes = np.abs(goals).max(axis=1)
    # Derivative i cannot grow from 0 faster than the bound on a higher derivative m lets it.
    time = max(
        (sizes[i] * math.factorial(m - i) / bounds[m]) ** (1 / (m - i))
        for m in range(1, len(bounds))
        for i in range(m)
    )
    if not time:
        raise InputError("smoothing_bounds hold for any short time. Bound further derivatives.")
    for _ in range(_MOST_CUTS):
        candidate = _next_candidate(goals, bounds, time)
        if candidate == time:
            return float(time)
        if math.isinf(time := candidate):
            raise InputError(
                "no smoothing time keeps within smoothing_bounds: a short one is too steep, and a "
                "long one swings too far. Raise them, or lower smoothing_order."
            )
    raise InputError("the search for a smoothing time did not end. Give smoothing a time.")


def _require_reachable(goals: Floats, bounds: Floats) -> None:
    for order, (size, bound) in enumerate(zip(np.abs(goals).max(axis=1), bounds, strict=False)):
        if size > bound * (1 + _SLACK):
            what = f"derivative {order} of the reference" if order else "the reference"
            raise InputError(
                f"{what} begins at {size:g}, beyond its bound of {bound:g} in smoothing_bounds. "
                "Raise that."
            )


def _next_candidate(goals: Floats, bounds: Floats, time: float) -> float:
    """`time` if it is feasible; otherwise a later one, before which none is."""
    order, factor = len(goals) - 1, 1.0
    for goal in goals.T:
        parts = _chebyshev_basis(order) * (goal * time ** np.arange(order + 1.0))
        for derivative, bound in enumerate(bounds):
            # Column j grows as the j-th power of the time, but for a factor common to all.
            slope = chebyshev.chebder(parts, scl=2 / time)
            turns = chebyshev.chebroots(chebyshev.chebtrim(slope.sum(axis=1), 0)).real
            ends = [-1.0, 1.0] if derivative > order else [0.0]  # lower ones meet their goals
            shares = chebyshev.chebval(np.append(turns[np.abs(turns) < 1], ends), parts)
            worst = shares[:, np.abs(shares.sum(axis=0)).argmax()]
            allowed = bound + _SLACK * np.abs(parts).sum()
            if abs(worst.sum()) > allowed:
                excess = np.append(worst * np.sign(worst.sum()), 0.0)
                excess[derivative] -= bound
                factor = max(factor, _next_root(excess))
            parts = slope
    return time * factor


def _next_root(coefficients: Floats) -> float:
    """The first above 1, with the constant first. A near miss counts, which is the safe side."""
    roots = np.roots(coefficients[::-1])
    real = roots.real[(np.abs(roots.imag) < 1e-6 * np.abs(roots)) & (roots.real > 1 - _LEAST_STEP)]
    return max(float(real.min(initial=math.inf)), 1 + _LEAST_STEP)


def _polynomial(goal: Floats, time: float) -> list[Fraction]:
    """Eq. (26), exactly, in powers of x = 2t/time − 1."""
    scaled = [Fraction(value) * Fraction(time) ** i for i, value in enumerate(goal)]
    return list(_basis(len(goal) - 1) @ np.array(scaled, dtype=object))


@cache
def _basis(order: int) -> np.ndarray:
    """Column i is the paper's q_ki, as fractions in powers of x = 2v − 1.

    By Hermite's two-point formula, q_ki = v^(k+1)·(v − 1)^i/i!·Σ C(k + j, j)·(1 − v)^j for
    j up to k − i. That needs no inverse of the ill-conditioned matrix (19).
    """

    def binomial(power: int, sign: int) -> np.ndarray:
        return np.array([math.comb(power, n) * sign**n for n in range(power + 1)], dtype=object)

    basis = np.zeros((2 * order + 2, order + 1), dtype=object)
    falling = [binomial(m, -1) * 2 ** (order - m) for m in range(order + 1)]  # 2^k·(1 − v)^m
    for i in range(order + 1):
        total = np.zeros(order + 1, dtype=object)
        for j in range(order - i + 1):
            total[: i + j + 1] += math.comb(order + j, j) * falling[i + j]
        scale = Fraction((-1) ** i, math.factorial(i) * 2 ** (2 * order + 1))
        basis[:, i] = np.convolve(binomial(order + 1, 1), total) * scale
    return basis


@cache
def _chebyshev_basis(order: int) -> Floats:
    """The same in Chebyshev polynomials, in which floating point loses no digits."""
    size = 2 * order + 2
    conversion = np.zeros((size, size), dtype=object)
    for power in range(size):
        for j in range(power + 1):
            conversion[abs(power - 2 * j), power] += Fraction(math.comb(power, j), 2**power)
    return np.asarray((conversion @ _basis(order)).astype(float))
