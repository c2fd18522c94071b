"""The rational system that Michałek's (2016) methods invert: the plant, or the closed loop."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from forerun.arrays import Complexes, Floats
from forerun.errors import DesignError
from forerun.offline_design.feedback import continuous_filter
from forerun.offline_design.methods.interface import Problem
from forerun.offline_design.references.smoothness import continuous_derivatives
from forerun.offline_design.roots import cascade, evaluate_roots, in_periods
from forerun.plant import Roots
from forerun.schema.base import Count, Table, Word
from forerun.schema.feedback import Biquad
from forerun.units import with_unit

_UNITY = Roots(np.zeros(0), np.zeros(0), 1.0)
# No preview can undo a delay inside the loop. This Padé approximant stands in for it there, with
# a phase error of 4e-8·(ω·delay)^9. The coefficients are its denominator's, in s·delay.
_PADE = np.array([1, 20, 180, 840, 1680.0])


class TargetOptions(Table):
    inversion: Annotated[Literal["plant", "closed-loop"], Word] = "plant"
    """Invert the plant and add to its input, or invert the closed loop and give its setpoint."""
    delay_approximation: Annotated[Literal["denominator", "numerator", "pade", "preview"], Word] = (
        "denominator"
    )
    """What replaces the plant's own delay: a Taylor series in the denominator or the numerator,
    ((1 − sT/2ν)/(1 + sT/2ν))^ν, or a look ahead at the reference."""
    delay_order: Annotated[Count, Field(ge=1, le=12)] = 2
    """The order ν of that approximation."""

    @property
    def closes_loop(self) -> bool:
        return self.inversion == "closed-loop"


@dataclass(frozen=True)
class Target:
    """A system in s. `order` is the paper's n, which leaves out the stand-in for a loop's delay."""

    roots: Roots
    order: int


def product(*factors: Roots) -> Roots:
    return Roots(
        np.concatenate([factor.zeros for factor in factors]),
        np.concatenate([factor.poles for factor in factors]),
        math.prod(factor.gain for factor in factors),
    )


def reciprocal(roots: Roots) -> Roots:
    return Roots(roots.poles, roots.zeros, 1 / roots.gain)


def delay_factor(problem: Problem, options: TargetOptions) -> Roots:
    """The plant's own delay by eq. (8), (9) or (10); 1 if it is left to preview."""
    delay, order, kind = problem.model.plant.delay, options.delay_order, options.delay_approximation
    if not delay or kind == "preview":
        return _UNITY
    if kind == "pade":
        corners = np.full(order, 2 * order / delay)
        return Roots(corners, -corners, (-1.0) ** order)
    roots = np.roots([1 / math.factorial(i) for i in range(order, -1, -1)]) / delay
    leading = delay**order / math.factorial(order)
    if kind == "denominator":
        return Roots(np.zeros(0), roots, 1 / leading)
    return Roots(-roots, np.zeros(0), (-1) ** order * leading)


def previewed_delay(problem: Problem, options: TargetOptions) -> float:
    """The seconds of the plant's own delay that `delay_factor` leaves out."""
    return problem.model.plant.delay if options.delay_approximation == "preview" else 0.0


def find_target(problem: Problem, options: TargetOptions, lag: float) -> Target:
    """What to invert, but for a delay of `lag` seconds that the caller makes up for."""
    roots = product(problem.continuous_roots(), delay_factor(problem, options))
    if (roots.zeros == 0).any():
        raise DesignError(
            "cannot invert a zero at s = 0: such a plant cannot hold a level. "
            "Take its integral as the output."
        )
    return (
        _closed_loop(problem, roots, lag)
        if options.closes_loop
        else Target(roots, len(roots.poles))
    )


def _closed_loop(problem: Problem, plant: Roots, lag: float) -> Target:
    on_output, on_setpoint, unshared = _controller(problem)
    corners = np.roots(_PADE) / lag if lag else np.zeros(0)
    loop = product(on_output, plant, Roots(-corners, corners, 1.0))
    closing, forward = _one_plus(loop, problem.period), product(on_setpoint, plant)
    roots = Roots(
        np.concatenate([forward.zeros, unshared, corners]),
        closing.zeros,
        forward.gain / closing.gain,
    )
    return Target(roots, len(roots.poles) - len(corners))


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
    points = np.abs(zeros[zeros != 0]) * np.exp(1.3j)
    response = evaluate_roots(loop, points)
    misfit = np.abs(evaluate_roots(result, points) - 1 - response) / (1 + np.abs(response))
    if not misfit.max(initial=0) < 1e-6:
        raise DesignError(
            f"can find the closed loop's poles only to {misfit.max():.0e}. Reduce the model, or "
            'use inversion = "plant".'
        )
    return result


def roughness_notes(problem: Problem, method: str, derivatives: int) -> tuple[str, ...]:
    """A warning if the highest derivative in use has impulses, which are left out (Remark 2)."""
    reference = problem.reference
    # One formula from the start on, such as a sine, only sets off a start-up transient.
    if len(reference.starts) == 1 and not reference.cycle_length and reference.rates.any():
        return ()
    found, when = continuous_derivatives(reference, derivatives - 1)
    if found >= derivatives - 1:
        return ()
    what = "the reference" if found < 0 else f"derivative {found + 1}"
    return (
        f"{method} uses {derivatives} derivative(s) of the reference, but {what} jumps at "
        f"t = {with_unit(when, 's')}, and the impulses that this calls for are left out. Give "
        "[reference] a higher degree, a smoothing or a filter_time.",
    )
