"""From state space to roots, without polynomials."""

import numpy as np
import scipy.linalg

from forerun.arrays import Complexes, Floats
from forerun.errors import DesignError
from forerun.offline_design.linear import balanced, evaluate, kernel, whole_state
from forerun.offline_design.roots import NO_ROOTS, PROBE_RAY, evaluate_roots
from forerun.plant import Roots, StateSpace, conjugate_pairs

_EPS = np.finfo(float).eps
# A zero this many times faster than every pole is one at infinity, moved by rounding.
_INFINITE = 1e4


def state_space_roots(system: StateSpace, centre: float = 0.0) -> Roots:
    """Zeros, poles and gain, checked against the system's own response.

    Rounding makes a Markov parameter that should be 0 merely small, which would pass for a very
    fast zero. So each doubtful one is tried both ways, and the fewest zeros that fit are kept.
    """
    shifted = system.a - centre * np.eye(system.order)
    system = balanced(StateSpace(shifted, system.b, system.c, system.d))
    poles = _snapped(np.linalg.eigvals(system.a), system.a)
    speeds = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
    points = np.geomspace(speeds.min() / 3, max(speeds.max() * 3, 1.0), 40) * PROBE_RAY
    response = evaluate(system, points)[:, 0, 0]
    states = evaluate(whole_state(system.a, system.b), points)[:, :, 0]
    rounding = 1e3 * _EPS * np.abs(states) @ np.abs(system.c[0])

    def fitted(zeros: Complexes) -> tuple[float, Complexes, float]:
        shape = evaluate_roots(Roots(zeros, poles, 1.0), points)
        gain = float(np.median((response / shape).real))
        if gain == 0 or not np.isfinite(gain):
            return np.inf, zeros, gain
        misfit = ((np.abs(gain * shape - response) - rounding) / np.abs(gain * shape)).max()
        return float(misfit), zeros, gain

    best: tuple[float, Roots] | None = None
    for candidate in _candidate_zeros(system):
        misfit, zeros, gain = fitted(candidate)
        if misfit > 1e-12:
            polished = fitted(_polished(candidate, poles, system))
            misfit, zeros, gain = polished if polished[0] < misfit / 10 else (misfit, zeros, gain)
        if misfit < np.inf and (best is None or misfit <= max(best[0], 1e-10)):
            best = misfit, Roots(zeros + centre, poles + centre, gain)
    if best is None:
        raise DesignError("[plant] the input does not reach the output: the model's gain is 0.")
    if best[0] > 1e-5:
        raise DesignError(
            f"[plant] the model's zeros cannot be found to better than {best[0]:.0e}. "
            "Give it as zeros, poles and gain, or in modal form."
        )
    return best[1]


def transmission_zeros(system: StateSpace) -> Complexes:
    """Of a system with as many inputs as outputs; with other numbers, none."""
    if system.inputs != system.outputs:
        return NO_ROOTS
    system, n = balanced(system), system.order
    pencil = np.block([[system.a, system.b], [system.c, system.d]])
    size = np.abs(system.a).max() or 1.0
    pencil[n:] *= size / (np.abs(pencil[n:]).max(axis=1, keepdims=True) + np.finfo(float).tiny)
    pencil[:, n:] *= size / (np.abs(pencil[:, n:]).max(axis=0) + np.finfo(float).tiny)
    zeros = scipy.linalg.eigvals(pencil, np.diag(1.0 * (np.arange(len(pencil)) < n)))
    return conjugate_pairs(zeros[np.abs(zeros) < _INFINITE * size], "zeros")


def _candidate_zeros(system: StateSpace) -> list[Complexes]:
    """The zeros for each relative degree that is plausible, the lowest first."""
    a, b, c, d = system.a, system.b[:, 0], system.c[0], float(system.d[0, 0])
    if d:
        return [_finite_zeros(a, b, c, d)]
    candidates = []
    while len(a) and b.any() and c.any():
        # Turn the input onto the first state, which then acts as the input of the others.
        turn = np.linalg.qr(b[:, None], mode="complete")[0]
        a, c = turn.T @ a @ turn, c @ turn
        a, b, c, d = a[1:, 1:], a[1:, 0], c[1:], float(c[0])
        if abs(d) > _EPS**2 * np.linalg.norm(c):
            candidates.append(_finite_zeros(a, b, c, d))
        if abs(d) > 1e-5 * np.linalg.norm(c):
            break
    return candidates


def _finite_zeros(a: Floats, b: Floats, c: Floats, d: float) -> Complexes:
    if not len(a):
        return np.zeros(0, dtype=complex)
    zero_dynamics = a - np.outer(b, c) / d
    if np.abs(zero_dynamics).max() < 1e3 * np.abs(a).max():
        return _snapped(np.linalg.eigvals(zero_dynamics), zero_dynamics)
    # A small d would swamp the slow zeros. The pencil on the null space of [c, d] never divides.
    null = kernel(np.append(c, d)[None])
    zeros = scipy.linalg.eigvals(np.column_stack([a, b]) @ null, null[:-1])
    return _snapped(zeros[np.isfinite(zeros)], a)


def _polished(zeros: Complexes, poles: Complexes, system: StateSpace) -> Complexes:
    """Aberth's iteration on the response, which keeps digits that the eigenvalues lose."""
    moving, at_rest = zeros[(zeros.imag >= 0) & (zeros != 0)], zeros[zeros == 0]
    paired, found = moving.imag > 0, zeros
    for _ in range(8):
        pencil = moving[:, None, None] * np.eye(system.order) - system.a
        try:
            once = np.linalg.solve(pencil, system.b + 0j)
            twice = np.linalg.solve(pencil, once)
        except np.linalg.LinAlgError:
            break
        value, slope = (system.c @ once + system.d)[:, 0, 0], -(system.c @ twice)[:, 0, 0]
        apart = moving[:, None] - np.concatenate([moving, moving[paired].conj(), at_rest])
        np.fill_diagonal(apart, np.inf)
        with np.errstate(all="ignore"):
            pull = (1 / (moving[:, None] - poles)).sum(axis=1) - (1 / apart).sum(axis=1)
            step = value / (slope + value * pull)
        if not np.isfinite(step).all():
            break
        moving = moving - np.where(paired, step, step.real)
        found = np.concatenate([moving, moving[paired].conj(), at_rest])
    return found


def _snapped(roots: Complexes, matrix: Floats) -> Complexes:
    """Put back at 0 the integrators that rounding has scattered around it."""
    roots, size = roots.astype(complex), np.abs(matrix).max(initial=0) or 1.0
    order = np.argsort(np.abs(roots))
    for count in (3, 2, 1):
        near = roots[order[:count]]
        # Three scatter evenly, unlike an integrator beside a pair that is merely slow.
        if len(near) < count or (count == 3 and np.abs(near).min() < 0.5 * np.abs(near).max()):
            continue
        if np.abs(np.poly(near / size)[1:]).max() < 20 * _EPS:
            roots[order[:count]] = 0
            break
    return roots
