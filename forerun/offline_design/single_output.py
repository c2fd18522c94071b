"""A plant as the controller of one tracked output sees it."""

from dataclasses import replace

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.errors import InputError
from forerun.offline_design.feedback import build_feedback
from forerun.offline_design.model import Model
from forerun.offline_design.root_finding import transmission_zeros
from forerun.plant import StateSpace
from forerun.schema.feedback import FeedbackTable


def axis_mixing(model: Model, given: list[list[float]] | None) -> Floats:
    """How [feedback] mixing spreads each tracked output's signal: a column for each."""
    mixing = build_feedback(FeedbackTable(mixing=given), model).mixing[:, model.tracked_outputs]
    if not mixing.any(axis=0).all():
        raise InputError("[feedback] mixing has a column that is all 0, and so drives no input.")
    return mixing


def axis_loop(model: Model, direction: Floats, outputs: list[int]) -> Model:
    """The plant from one signal that is spread over its inputs, to `outputs`; the first is tracked."""
    if model.is_scalar and direction[0] == 1:
        return model
    part = replace(model, tracked=tuple(outputs)).tracked_part
    system, rate = part.system, 1.0 if model.is_discrete else 1 / model.period
    spread = direction[:, None]
    mixed = StateSpace(system.a * rate, system.b @ spread * rate, system.c, system.d @ spread)
    loop = replace(part, plant=replace(part.plant, system=mixed), tracked=(0,) * (len(outputs) > 1))
    # What only the other axes drive would be left as poles that this one cannot move.
    return loop.minimal if len(model.tracked_outputs) > 1 and loop.is_scalar else loop


def continuous_roots(model: Model) -> tuple[Complexes, Complexes]:
    """Zeros and poles in rad/s. A discrete model's are mapped back through z = exp(s·period)."""
    if model.is_scalar:
        zeros, poles = model.roots.zeros, model.roots.poles
    else:
        unit = 1.0 if model.is_discrete else model.period
        zeros, poles = (
            transmission_zeros(model.system) / unit,
            np.linalg.eigvals(model.system.a) / unit + 0j,
        )
    if model.is_discrete:
        zeros, poles = (np.log(each[each != 0]) / model.period for each in (zeros, poles))
    return zeros, poles
