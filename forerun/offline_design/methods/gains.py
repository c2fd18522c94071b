"""Feedforward by gains, as a motion controller has it.

u = position·r + velocity·r′ + acceleration·r″ + jerk·r‴ + snap·r⁗ + friction·sign(r′) + offset

The model's gains are the first terms of its inverse's Taylor series about s = 0.
"""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import TypeAdapter, ValidationError, WithJsonSchema, WrapValidator

from forerun.arrays import Floats
from forerun.errors import InputError
from forerun.offline_design.approximation.series import right_inverse_weights, xai_weights
from forerun.offline_design.approximation.targets import roughness_notes
from forerun.offline_design.gains import CompensationOptions, gain_matrix
from forerun.offline_design.methods.interface import Design, Problem
from forerun.offline_design.methods.stable_inversion import Options as HoldOptions
from forerun.offline_design.model import Model
from forerun.offline_design.references.smoothness import moving_time
from forerun.offline_design.roots import require_level
from forerun.plan import GainsPlayer
from forerun.plan.players import LINEAR_GAINS
from forerun.plant import Plant, StateSpace
from forerun.schema.base import Matrix, normal_word

_ORDER = len(LINEAR_GAINS) - 1
# As a share of the largest term at the reference's pace, this is a rounding error.
_NEGLIGIBLE = 1e-10


def _numbers_or_model(value: Any, _: Any) -> Any:
    """By hand, since a union would report each of its members' complaints."""
    if value is None or (isinstance(value, str) and normal_word(value) == "model"):
        return value and "model"
    try:
        return TypeAdapter(Matrix).validate_python(value)
    except ValidationError:
        raise InputError(
            'expected a number, a list with one for each axis, a row for each input, or "model".'
        ) from None


_Gain = Annotated[
    list[list[float]] | Literal["model"] | None,
    WrapValidator(_numbers_or_model),
    WithJsonSchema({"type": ["array", "number", "string"]}),
]


class Options(CompensationOptions, HoldOptions):
    position: _Gain = None
    """For gains: the input for each unit of the reference, as against a spring; or "model"."""
    velocity: _Gain = None
    """For gains: the same for its velocity. If none of the five is given, all are the model's."""
    acceleration: _Gain = None
    """For gains: the same for its acceleration, such as the mass."""
    jerk: _Gain = None
    """For gains: the same for its third derivative."""
    snap: _Gain = None
    """For gains: the same for its fourth derivative."""


def gains(problem: Problem, options: Options) -> Design:
    model = problem.model
    given = [getattr(options, name) for name in LINEAR_GAINS]
    given = given if any(each is not None for each in given) else ["model"] * len(given)
    weights = np.zeros((len(given), model.inputs, model.outputs))
    own = _model_gains(problem) if "model" in given else weights
    for order, (name, value) in enumerate(zip(LINEAR_GAINS, given, strict=True)):
        if value == "model":
            weights[order] = own[order]
        elif value is not None:
            weights[order] = gain_matrix(f"[feedforward] {name}", value, *weights.shape[1:])
    highest = int(np.flatnonzero(weights.any(axis=(1, 2))).max(initial=0))
    notes = roughness_notes(problem, "gains", highest) if highest else ()
    if problem.feedback.nominal and any(isinstance(each, list) for each in given):
        notes += (
            'With [feedback] error = "nominal", feedback follows what the model makes of these '
            'gains. Where they differ from the model\'s, set error = "reference".',
        )
    # A discrete model's gains have the hold in them already.
    lead = model.period / 2 if options.centre_hold and not model.is_discrete else 0.0
    preview = 0.0 if problem.is_online else model.delay + lead
    return Design(
        GainsPlayer(weights, preview), problem.first_tick_for(preview), preview, notes=notes
    )


def inverse_series(model: Model) -> Floats:
    """The model's own gains, as (derivative, input, output)."""
    if model.is_discrete:
        return _discrete_gains(model)
    if model.is_scalar:
        require_level(not model.roots.zeros.all(), "s = 0")
        return xai_weights(model.roots, _ORDER)[:, None, None]
    return right_inverse_weights(model, _ORDER)


def _model_gains(problem: Problem) -> Floats:
    model = problem.model
    weights = inverse_series(model)
    pace = 2 * math.pi / moving_time(problem.reference, model.period)
    terms = np.abs(weights) * pace ** np.arange(_ORDER + 1)[:, None, None]
    return np.where(terms > _NEGLIGIBLE * terms.max(axis=(0, 2), keepdims=True), weights, 0.0)


def _discrete_gains(model: Model) -> Floats:
    """The series in δ = (z − 1)/period, with that of δ = (exp(s·period) − 1)/period put in."""
    system, period = model.system, model.period
    rates = StateSpace(
        (system.a - np.eye(system.order)) / period, system.b / period, system.c, system.d
    )
    in_delta = right_inverse_weights(replace(model, plant=Plant(rates)), _ORDER)
    delta = [0.0, *(period**k / math.factorial(k + 1) for k in range(_ORDER))]
    powers = [np.eye(1, _ORDER + 1)[0]]
    for _ in range(_ORDER):
        powers.append(np.convolve(powers[-1], delta)[: _ORDER + 1])
    return np.tensordot(np.transpose(powers), in_delta, 1)
