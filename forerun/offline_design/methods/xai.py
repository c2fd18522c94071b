"""Fixed-structure feedforward: Michałek, IEEE Trans. Control Systems Technology 24(4), 2016."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
import scipy.linalg
from pydantic import BeforeValidator, Field

from forerun.arrays import Floats
from forerun.errors import DesignError, InputError
from forerun.offline_design.approximation.targets import (
    TargetOptions,
    delay_factor,
    find_target,
    previewed_delay,
    roughness_notes,
)
from forerun.offline_design.methods.interface import Design, Problem
from forerun.offline_design.model import Model
from forerun.offline_design.references.smoothness import require_derivatives
from forerun.plan import WeightsPlayer
from forerun.plant import Roots
from forerun.schema.base import Count, Word


def _require_choice(value: Any) -> Any:
    if not isinstance(value, bool) and value != "auto":
        raise InputError('expected true, false or "auto".')
    return value


class CaiOptions(TargetOptions):
    fold: Annotated[bool | Literal["auto"], BeforeValidator(_require_choice), Word] = False
    """Make up for the hold and the driver's delay in the weights. "auto" does so if it helps."""


class EaiOptions(CaiOptions):
    order: Annotated[Count, Field(le=60)] | None = None
    """The highest derivative that eai weighs. By default two more than the plant's order."""


def cai(problem: Problem, options: CaiOptions) -> Design:
    """The corrected approximate inverse, eq. (24): as many derivatives as the plant has poles."""
    return _choose_fold("cai", problem, options, None, 0)


def eai(problem: Problem, options: EaiOptions) -> Design:
    """The extended approximate inverse, eq. (26)."""
    return _choose_fold("eai", problem, options, options.order, 2)


def xai_weights(roots: Roots, order: int) -> Floats:
    """p_0 to p_order of eqs. (22), (23) and (25): the Taylor coefficients of 1/G about s = 0."""
    series = np.eye(1, order + 1, dtype=complex)[0] / roots.gain
    # Poles and zeros take turns, so that the product does not overflow on the way.
    for i in range(max(len(roots.poles), len(roots.zeros))):
        if i < len(roots.poles):
            series = np.convolve(series, [-roots.poles[i], 1])[: order + 1]
        if i < len(roots.zeros):
            geometric = -np.cumprod(np.full(order + 1, 1 / roots.zeros[i]))
            series = np.convolve(series, geometric)[: order + 1]
    return series.real


def right_inverse_weights(model: Model, order: int) -> Floats:
    """The Taylor coefficients of a right inverse, as (derivative, input, output).

    With x = Σ X_k·s^k and u = Σ U_k·s^k, each power of s in s·x = A·x + B·u, r = C·x + D·u gives
    one linear system. Where there are inputs to spare, each U_k is the least that solves it.
    """
    system = model.system
    n, pencil = system.order, np.block([[system.a, system.b], [system.c, system.d]])
    rows, columns = np.ones((len(pencil), 1)), np.ones(pencil.shape[1])
    for _ in range(20):
        rows = rows / np.sqrt(_largest(rows * pencil * columns, axis=1))[:, None]
        columns = columns / np.sqrt(_largest(rows * pencil * columns, axis=0))
    left, sizes, right = np.linalg.svd(rows * pencil * columns)
    if model.inputs < model.outputs or sizes[-1] < 1e-10 * sizes[0]:
        raise DesignError(
            "needs a plant that can hold each output at a level of its own, but this one has "
            "too few independent inputs, a zero at s = 0, or an integrator that no input reaches. "
            "Leave out an output, or give a minimal model."
        )
    solver = (columns[:, None] * right[: len(sizes)].T / sizes) @ left.T * rows.T
    if model.inputs > model.outputs:
        spare = columns[:, None] * right[len(sizes) :].T
        solver = solver - spare @ np.linalg.pinv(spare[n:]) @ solver[n:]
    weights, solution = [], solver[:, n:]
    for _ in range(order + 1):
        weights.append(solution[n:])
        solution = solver[:, :n] @ solution[:n] * model.period
    return np.array(weights)


def _largest(matrix: Floats, axis: int) -> Floats:
    sizes = np.abs(matrix).max(axis=axis)
    return np.where(sizes > 0, sizes, 1.0)


def _times(series: Floats, weights: Floats) -> Floats:
    """The product of a scalar power series and one of matrices, to the same order."""
    return np.tensordot(np.tril(scipy.linalg.toeplitz(series)), weights, 1)


def _choose_fold(
    name: str, problem: Problem, options: CaiOptions, order: int | None, extension: int
) -> Design:
    if options.fold != "auto":
        return _design(name, problem, options, order, extension)
    designs = [
        _design(name, problem, options.model_copy(update={"fold": fold}), order, extension)
        for fold in (False, True)
    ]
    predictions = [problem.predict(design) for design in designs]
    # A sine's start-up transient would hide the difference, and a move has no error but that.
    rates = problem.reference.rates
    lasts = problem.reference.cycle_length or rates[rates.real >= 0].any()
    errors = [each.settled_rms_error if lasts else each.rms_error for each in predictions]
    best = min((0, 1), key=lambda i: (bool(predictions[i].beyond_limits), errors[i]))
    why = (
        f"{name} {'folds' if best else 'does not fold'} the hold and delay into its weights: the "
        f"predicted rms error is {errors[1]:.3g} with that and {errors[0]:.3g} without."
    )
    return replace(designs[best], notes=(why, *designs[best].notes))


def _design(
    name: str, problem: Problem, options: CaiOptions, order: int | None, extension: int
) -> Design:
    model, folded = problem.model, 0.0
    preview = previewed_delay(problem, options)
    if options.fold:
        folded = model.io_delay + model.period / 2
    else:
        preview += model.io_delay
    if problem.is_online:  # there is nothing ahead to look at
        preview, folded = 0.0, folded + preview
    with np.errstate(over="ignore", invalid="ignore"):
        if model.is_scalar or model.is_discrete or options.closes_loop:
            target = find_target(problem, options, preview + folded)
            order = target.order + extension if order is None else order
            weights = xai_weights(target.roots, order)[:, None, None]
        else:
            delay = delay_factor(problem, options)
            order = model.plant.order + len(delay.poles) + extension if order is None else order
            weights = _times(xai_weights(delay, order), right_inverse_weights(model, order))
        weights = _times(np.cumprod(np.append(1, folded / np.arange(1, order + 1))), weights)
    require_derivatives(problem.reference, order)
    if not np.isfinite(weights).all():
        raise DesignError(f'overflows with {order} derivatives. Use "eai" with a lower order.')
    return Design(
        WeightsPlayer(weights, preview),
        problem.first_tick_for(preview),
        preview,
        options.closes_loop,
        findings={"weights": (weights[:, 0, 0] if model.is_scalar else weights).tolist()}
        | ({"folded_delay": folded} if folded else {}),
        notes=roughness_notes(problem, name, order),
    )
