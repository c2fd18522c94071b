"""Feedforward gains as users write them, and the friction and offset that any method can take."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from forerun.arrays import Floats
from forerun.errors import InputError
from forerun.offline_design.references.smoothness import derivative_sizes
from forerun.plan import Compensation, Limits, Plan
from forerun.plan.players import gain_columns, gains_shape, named_gains
from forerun.schema.base import Matrix, Sizes, Table, Vector, per_channel

# Below this share of the top speed, a velocity may be a rounding error of either sign.
STILL = 1e-13


class CompensationOptions(Table):
    friction: Annotated[Matrix, Field(min_length=1)] | None = None
    """Coulomb friction: this much input in the direction of the reference's velocity. Any method
    takes it."""
    friction_velocity: Sizes | None = None
    """Below this speed the friction's input falls off in proportion, in place of switching."""
    offset: Vector | None = None
    """A constant input, such as one that carries a weight. Any method takes it."""


def gain_matrix(name: str, given: Any, inputs: int, axes: int) -> Floats:
    """As (input, axis), from one number, one for each axis or input, or a row for each input."""
    values = np.atleast_2d(np.array(given, dtype=float))
    if values.shape == (inputs, axes):
        return values
    if values.size == 1 and not values.any():
        return np.zeros((inputs, axes))
    if values.shape in [(1, 1), (1, inputs)] and axes in (1, inputs):
        column = np.broadcast_to(values[0], inputs)
        return np.diag(column) if axes > 1 else column[:, None].copy()
    short = f"one number, a list of {inputs}, or " * (axes in (1, inputs) and inputs > 1)
    wanted = "one number" if inputs == axes == 1 else f"{short}{inputs} row(s) of {axes}"
    raise InputError(
        f"{name} does not fit {inputs} input(s) and {axes} tracked output(s). Give {wanted}."
    )


def build_compensation(keys: Mapping[str, Any], plan: Plan, preview: float) -> Compensation:
    """From the options of [feedforward]. What they leave out is 0."""
    own = keys.keys() & CompensationOptions.model_fields.keys()
    options = CompensationOptions.model_validate({key: keys[key] for key in own})
    friction, widths = np.zeros((plan.inputs, plan.outputs)), np.zeros(plan.outputs)
    tracked, key = plan.tracked_outputs, "[feedforward] friction"
    friction[:, tracked] = gain_matrix(key, options.friction or 0, plan.inputs, len(tracked))
    widths[tracked] = per_channel(options.friction_velocity, len(tracked), f"{key}_velocity")
    speeds = [
        derivative_sizes(plan.reference.mixed(row[None]), 1)[1] for row in np.eye(plan.outputs)
    ]
    offset = per_channel(options.offset, plan.inputs, "[feedforward] offset")
    return Compensation(friction, offset, widths, STILL * np.array(speeds), preview)


def is_compensated(keys: Mapping[str, Any]) -> bool:
    return keys.get("friction") is not None or keys.get("offset") is not None


def gain_findings(plan: Plan) -> dict[str, Any]:
    first = plan.feedforwards[0]
    named = named_gains(first.gain_names, first.gains, plan.tracked_outputs)
    return {"gains": named} if named else {}


def room_beside(compensation: Compensation, limits: Limits) -> Limits:
    """What is left of the input's range for a method. If nothing is, the prediction will say so."""
    low, high = left = limits.input_range - compensation.span
    if not (low < high).all():
        return limits
    return replace(limits, input_range=left, safe_input=limits.safe_input.clip(low, high))


def uncompensated(plan: Plan) -> Plan:
    """For use on the model, which lacks the forces that friction and offset are there to cancel.

    Of a change to them, only the difference is left.
    """
    if not any(each.compensation for each in plan.feedforwards):
        return plan
    is_force = np.arange(gains_shape(plan.inputs, plan.outputs)[1])
    is_force = is_force >= gain_columns("friction", plan.outputs).start
    forces = [each.gains * is_force if each.compensation else 0.0 for each in plan.feedforwards]
    changes, index = [], 0
    for change in plan.changes:
        index = index if change.feedforward is None else change.feedforward
        gains = change.feedforward_gains
        changes.append(
            replace(change, feedforward_gains=gains - forces[index]) if gains.size else change
        )
    pairs = zip(plan.feedforwards, forces, strict=True)
    feedforwards = tuple(each.with_gains(each.gains - own) for each, own in pairs)
    return replace(plan, feedforwards=feedforwards, changes=tuple(changes))
