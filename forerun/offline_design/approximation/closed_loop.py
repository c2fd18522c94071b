"""The closed loop in continuous time, from setpoint to output."""

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.errors import DesignError
from forerun.offline_design.feedback import continuous_filter
from forerun.offline_design.methods.interface import Problem
from forerun.offline_design.roots import (
    PROBE_RAY,
    cascade,
    evaluate_roots,
    in_periods,
    product,
    reciprocal,
)
from forerun.plant import Roots
from forerun.schema.feedback import Biquad

# No preview can undo a delay inside the loop. This Padé approximant stands in for it there, with
# a phase error of 4e-8·(ω·delay)^9. The coefficients are its denominator's, in s·delay.
_PADE = np.array([1, 20, 180, 840, 1680.0])


def closed_loop(problem: Problem, plant: Roots, lag: float) -> tuple[Roots, int]:
    """With `lag` seconds of delay in the loop. Also its order, without that delay's stand-in."""
    on_output, on_setpoint, unshared = _controller(problem)
    corners = np.roots(_PADE) / lag if lag else np.zeros(0)
    loop = product(on_output, plant, Roots(-corners, corners, 1.0))
    closing, forward = _one_plus(loop, problem.period), product(on_setpoint, plant)
    roots = Roots(
        np.concatenate([forward.zeros, unshared, corners]),
        closing.zeros,
        forward.gain / closing.gain,
    )
    return roots, len(roots.poles) - len(corners)


def _controller(problem: Problem) -> tuple[Roots, Roots, Complexes]:
    """[feedback] in s as it acts on the output and on the setpoint, and the first's further poles."""
    table, feedback = problem.feedback_table, problem.feedback
    filters = [each for each in table.filters if not isinstance(each, Biquad)]
    if table.law or table.matrices or len(filters) < len(table.filters):
        raise DesignError(
            "inverts the closed loop in continuous time, but [feedback] has a biquad, matrices or "
            'a law, which are discrete. Use inversion = "plant".'
        )
    (kp, ki, kd), mixing = feedback.gains[:, 0], feedback.mixing[0, 0]
    if not (kp or ki) or not mixing:
        raise DesignError(
            "inverts the closed loop, but no constant setpoint reaches the plant. Give [feedback] "
            'a kp or a ki, or use inversion = "plant".'
        )
    shaping = product(
        _from_polynomials([mixing], [1.0]),
        *(_from_polynomials(*continuous_filter(each)) for each in filters),
    )
    numerator, denominator = ([kp, ki], [1.0, 0.0]) if ki else ([kp], [1.0])
    without_derivative = product(_from_polynomials(numerator, denominator), shaping)
    if not kd:
        return without_derivative, without_derivative, np.zeros(0)
    lag = [feedback.derivative_filter[0], 1.0]
    whole = np.convolve(numerator, lag) + kd * np.append(denominator, 0.0)
    pid = product(_from_polynomials(whole, np.polymul(denominator, lag)), shaping)
    if feedback.derivative_on_measurement:
        return pid, without_derivative, np.roots(lag)
    return pid, pid, np.zeros(0)


def _from_polynomials(numerator: Floats | list[float], denominator: Floats | list[float]) -> Roots:
    above, below = (np.trim_zeros(np.array(each), "f") for each in (numerator, denominator))
    return Roots(np.roots(above), np.roots(below), float(above[0] / below[0]))


def _one_plus(loop: Roots, period: float) -> Roots:
    """1 + loop, whose zeros are the closed loop's poles."""
    excess = len(loop.poles) - len(loop.zeros)
    gain = (excess >= 0) + loop.gain * (excess <= 0)
    if abs(gain) < 1e-9 and not excess:
        raise DesignError(
            "finds that the continuous closed loop has no solution, since its gain at high "
            'frequencies is −1. Change kp, or use inversion = "plant".'
        )
    # 1 + L and 1 + 1/L have the same zeros, and one of the two loops is proper.
    system = cascade(in_periods(loop if excess >= 0 else reciprocal(loop), period))
    zeros = np.linalg.eigvals(system.a - system.b @ system.c / (1 + system.d[0, 0])) / period
    result = Roots(zeros, loop.poles, gain)
    points = np.abs(zeros[zeros != 0]) * PROBE_RAY
    response = evaluate_roots(loop, points)
    misfit = np.abs(evaluate_roots(result, points) - 1 - response) / (1 + np.abs(response))
    if not misfit.max(initial=0) < 1e-6:
        raise DesignError(
            f"can find the closed loop's poles only to {misfit.max():.0e}. Reduce the model, or "
            'use inversion = "plant".'
        )
    return result
