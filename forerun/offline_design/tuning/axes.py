"""A controller for each tracked output, with the margins that are left by their coupling."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from forerun.arrays import Floats
from forerun.errors import DesignError
from forerun.offline_design.feedback import build_feedback
from forerun.offline_design.model import Model
from forerun.offline_design.single_output import axis_loop, axis_mixing
from forerun.offline_design.stability import Margins, axis_margins, find_margins
from forerun.offline_design.tuning.search import (
    Axis,
    Proposal,
    attempts_for,
    propose_feedback,
    search,
)
from forerun.offline_design.tuning.sensing import Sensing
from forerun.offline_design.tuning.specification import LoopSpecification
from forerun.offline_design.tuning.structures import rounded
from forerun.schema.feedback import FeedbackTable

# Relative gains within this of 1 call for no decoupling.
_UNCOUPLED = 0.1
# A decoupling must make the slowest axis this much faster.
_PRICE_OF_DECOUPLING = 1.1
_DETUNING, _MOST_DETUNINGS = 0.6, 10


@dataclass(frozen=True)
class Wanted:
    """All that is asked of the loops.

    Attributes:
        mixing: The user's, if any.
        velocities: For a cascade, each axis's velocity output from 1, or 0 to estimate it.
    """

    request: LoopSpecification
    sensing: Sensing
    mixing: list[list[float]] | None = None
    velocities: tuple[int, ...] | None = None


def tune_axes(model: Model, wanted: Wanted) -> Proposal:
    """The table is for the whole of `model`."""
    if len(model.tracked_outputs) == 1:
        axes = _axes(model, axis_mixing(model, wanted.mixing), wanted)
        only = propose_feedback(axes[0], wanted.request)
        return replace(only, table=_table(model, [only], wanted))
    found, failure = None, None
    for mixing in _mixings(model, wanted):
        try:
            other = _coupled(model, replace(wanted, mixing=mixing))
        except DesignError as error:
            failure = error
            continue
        if mixing is not wanted.mixing:
            note = "The axes are coupled, so mixing is the inverse of the plant's steady gain."
            other = replace(
                other, table=other.table | {"mixing": mixing}, notes=(*other.notes, note)
            )
        if not found or _merit(other) > _PRICE_OF_DECOUPLING * _merit(found):
            found = other
    if found is None:
        raise failure or DesignError("[plant] has more outputs to track than inputs. Track fewer.")
    return found


def _merit(proposal: Proposal) -> float:
    """Speed at the same margins; or, at a given bandwidth, the margins."""
    margins = proposal.margins
    if proposal.request.bandwidth:
        return 1 / (margins.peak_sensitivity or math.inf)
    return (margins.crossover_hz or 0) * (proposal.request.gain_margin or 0.1) ** 2


def _mixings(model: Model, wanted: Wanted) -> Iterator[list[list[float]] | None]:
    """The user's; or else each input to its own output, and a decoupling if they are coupled."""
    count = len(model.tracked_outputs)
    if wanted.mixing is not None or model.inputs == count:
        yield wanted.mixing
    if wanted.mixing is not None or model.inputs < count:
        return
    speeds = np.abs(
        np.linalg.eigvals(model.system.a - model.is_discrete * np.eye(model.system.order))
    )
    slow = speeds[speeds > 1e-7].min(initial=1e-2) / model.period / 100
    gain = model.tracked_part.response(np.array([slow]))[0]
    # An integrator turns a whole row.
    largest = gain[np.arange(count), np.abs(gain).argmax(axis=1)]
    steady = (gain / largest[:, None]).real
    inverse = np.linalg.pinv(steady)
    if model.inputs > count or np.abs(np.diag(steady * inverse.T) - 1).max() > _UNCOUPLED:
        inverse /= inverse[np.abs(inverse).argmax(axis=0), np.arange(count)]
        yield [[rounded(round(value, 6)) for value in row] for row in inverse]


def _axes(model: Model, mixing: Floats, wanted: Wanted) -> list[Axis]:
    sensing, axes = wanted.sensing, []
    for place, (output, direction) in enumerate(zip(model.tracked_outputs, mixing.T, strict=True)):
        sensor = wanted.velocities[place] if wanted.velocities else 0
        read = [int(output), *[sensor - 1] * bool(sensor)]
        # The axes that drive one input share what it may be given.
        with np.errstate(divide="ignore"):
            most = (sensing.most / np.abs(mixing).sum(axis=1))[direction != 0].min(initial=np.inf)
        own = Sensing(sensing.step[read], sensing.noise[read], np.array([most]))
        axes.append(Axis(axis_loop(model, direction, read), own, wanted.velocities is not None))
    return axes


def _coupled(model: Model, wanted: Wanted) -> Proposal:
    """Each axis is tuned by itself, and then slowed until all keep their margins together."""
    axes, request = _axes(model, axis_mixing(model, wanted.mixing), wanted), wanted.request
    period = model.period

    def joined(parts: list[Proposal | None], attempt: LoopSpecification) -> Proposal | None:
        found = [part for part in parts if part]
        if len(found) < len(parts):
            return None
        table = _table(model, found, wanted)
        feedback = build_feedback(
            FeedbackTable.model_validate(table | {"mixing": wanted.mixing}), model
        )
        each = axis_margins(model.sampled, feedback, period, model.tracked_outputs)
        if not all(map(attempt.is_met_by, each)):
            return None
        whole = _worst(each, find_margins(model.sampled, feedback, period))
        notes = tuple(dict.fromkeys(note for part in found for note in part.notes))
        return Proposal(table, whole, attempt, notes, tuple(each))

    def at(hertz: list[float], attempt: LoopSpecification) -> Proposal | None:
        asked = (replace(attempt, bandwidth=each) for each in hertz)
        return joined([search(*pair) for pair in zip(axes, asked, strict=True)], attempt)

    for attempt in attempts_for(request):
        if request.bandwidth:  # coupling may lower a crossover
            tries = (
                at([factor * request.bandwidth] * len(axes), attempt) for factor in (1, 1.1, 1.4)
            )
            if found := next(filter(None, tries), None):
                return found
            continue
        alone = [search(axis, attempt) for axis in axes]
        if not all(alone):
            continue
        if found := joined(alone, attempt):
            return found
        own = np.array([0.9 * (part.margins.crossover_hz or 0) for part in alone if part])
        for cap in own.max() * _DETUNING ** np.arange(_MOST_DETUNINGS):
            if found := at(np.minimum(own, cap).tolist(), attempt):
                between = np.minimum(own, cap / math.sqrt(_DETUNING)).tolist()
                return (cap < own.max() and at(between, attempt)) or found
    for number, axis in zip(model.tracked_outputs + 1, axes, strict=True):
        try:
            propose_feedback(axis, request)
        except DesignError as error:
            raise DesignError(f"For output {number} alone: {error}") from None
    raise DesignError(
        f"Each axis can be given {request} alone, but no loops were found that keep it together. "
        "Ask for less, or give [feedback] a mixing that decouples them, or a controller of your own."
    )


def _worst(axes: list[Margins], whole: Margins) -> Margins:
    """The least of each margin over the axes, beside the figures of the whole loop."""
    least: dict[str, Any] = {}
    for key, beside in (
        ("gain_margin_db", "gain_margin_hz"),
        ("lower_gain_margin_db", "lower_gain_margin_hz"),
        ("phase_margin_deg", "phase_margin_deg"),
        ("crossover_hz", "crossover_hz"),
    ):
        if has := [axis for axis in axes if getattr(axis, key) is not None]:
            worst = has[int(np.abs([getattr(axis, key) for axis in has]).argmin())]
            least |= {key: getattr(worst, key), beside: getattr(worst, beside)}
    return replace(whole, **least)


def _table(model: Model, parts: list[Proposal], wanted: Wanted) -> dict[str, Any]:
    """With a list for each key, and each filter on its own output, if there are several."""

    def merged(tables: list[dict[str, Any]]) -> dict[str, Any]:
        keys = dict.fromkeys(key for table in tables for key in table)
        lists = {key: [table.get(key, 0) for table in tables] for key in keys if key != "filters"}
        return {key: values if len(tables) > 1 else values[0] for key, values in lists.items()}

    tables = [part.table for part in parts]
    table = merged(tables)
    if wanted.velocities is not None:
        sensors = [{"velocity_output": each} if each else {} for each in wanted.velocities]
        table = {
            "cascade": merged([t["cascade"] | s for t, s in zip(tables, sensors, strict=True)])
        }
    filters = [
        notch | ({"output": int(output) + 1} if len(parts) > 1 else {})
        for output, own in zip(model.tracked_outputs, tables, strict=True)
        for notch in own["filters"]
    ]
    return table | {"filters": filters}
