"""Preactuated multirate feedforward.

Ohnishi, Beauduin and Fujimoto, IEEE/ASME Trans. Mechatronics 24(2), 2019. In each frame of as
many ticks as the plant has states, the held inputs bring the state to exactly where the
continuous stable inverse would. No discretisation zero is inverted.
"""

import math

import numpy as np

from forerun.arrays import Floats
from forerun.errors import DesignError
from forerun.offline_design.inverse import steady_inverse
from forerun.offline_design.lifting import lift_frame
from forerun.offline_design.methods.interface import Design, NoOptions, Problem
from forerun.offline_design.preactuated import ExactInput, exact_input, first_tick
from forerun.offline_design.verification import verify_tracking
from forerun.plan import LiftedPlayer
from forerun.units import with_unit

# Beyond this, rounding alone would show in the sixth digit of the input.
_MOST_CONDITION = 1e10
# Shares of the continuous input's peak by which the held one may stray from it.
_RINGING_TO_NOTE, _RINGING_TO_REFUSE = 0.1, 2.0


def multirate(problem: Problem, options: NoOptions) -> Design:
    roots = problem.continuous_roots()
    n = len(roots.poles)
    if len(roots.zeros) == n:
        raise DesignError(
            "steers the state, but this plant's input also passes straight to its output. Add "
            'the actuator\'s lag to the model, or use "stable-inversion".'
        )
    exact, frame = exact_input(problem, stride=n), lift_frame(roots.poles, problem.period)
    gains = np.linalg.svd(frame.input_matrix, compute_uv=False)
    # Against 1/√n, which is what a held input gives a mode that it fully reaches.
    condition = 1 / max(gains[-1] * math.sqrt(n), 1e-300)
    if condition > _MOST_CONDITION:
        raise DesignError(
            f"has a singular lifted matrix (condition {condition:.0e}): {n} held inputs cannot "
            "steer every state. Two poles alias at this period, several are far too fast for it, or "
            'too many are slow. Change the period, reduce the model, or use "discrete-inversion".'
        )
    inverse = np.linalg.inv(frame.input_matrix)
    changes = frame.changes(exact.input, exact.span.times)
    inputs = (changes @ inverse.T).reshape(-1, 1)
    notes = _check_ringing(problem, exact, inputs[:, 0])
    wanted = exact.reference(exact.span.times)
    residual = verify_tracking(problem.model.sampled_with(0.0).system, inputs, wanted, n)

    tape = exact.span.tape(
        changes,
        exact.reference,
        lambda: exact.reference.steady_response(
            lambda s: frame.steady_changes(s) @ steady_inverse(roots, s)
        ).delayed(-exact.advance * problem.period),
    )
    return Design(
        LiftedPlayer(inverse, tape, n, -exact.advance),
        first_tick(problem, inputs, exact.span.first * n - exact.advance),
        math.inf,
        findings={"frame_ticks": n, "lifted_condition": condition, "frame_residual": residual},
        notes=notes,
    )


def _check_ringing(problem: Problem, exact: ExactInput, inputs: Floats) -> tuple[str, ...]:
    """A frame amplifies whatever in the continuous input its modes cannot describe."""
    ticks = exact.span.first * len(exact.roots.poles) + np.arange(len(inputs))
    continuous = np.array(
        [exact.input((ticks + x) * problem.period).real for x in (0.02, 0.5, 0.98)]
    )
    stray = np.maximum(inputs - continuous.max(axis=0), continuous.min(axis=0) - inputs)
    ringing = stray.max() / (np.abs(continuous).max() or 1.0)
    if ringing <= _RINGING_TO_NOTE:
        return ()
    n = len(exact.roots.poles)
    if ringing <= _RINGING_TO_REFUSE:
        return (
            f"The multirate input rings by {ringing:.0%} of its peak. A smoother reference "
            f"(degree {2 * n - 1} or more) or a shorter period would calm it.",
        )
    problem.require_smooth(n - 1, f", or its input rings at {ringing:.3g} times the size it needs")
    raise DesignError(
        f"would ring at {ringing:.3g} times the input that is needed: a frame of "
        f"{with_unit(n * problem.period, 's')} is too coarse for this reference, or its lifted "
        'matrix is nearly singular. Shorten the period, or use "discrete-inversion".'
    )
