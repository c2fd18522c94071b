"""controller.c and controller.h.

The templates are filled from the very structs that the compiled loop would run, so the two share
every coefficient. The templates follow `controllers` and `runtime/tick.py`, operation by
operation, less what only a late host needs.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import jinja2
import numpy as np

from forerun.arrays import Floats
from forerun.controllers import gains, pid, players, stops
from forerun.controllers.feedback import build_feedback
from forerun.controllers.feedforward import build_feedforward
from forerun.controllers.generator import Generator
from forerun.controllers.guards import build_guards
from forerun.controllers.linear import System, dense
from forerun.controllers.unwrap import build_unwrapper
from forerun.errors import InputError
from forerun.generation import c_text
from forerun.native import Struct
from forerun.plan import Plan
from forerun.version import __version__
from forerun.waveform import SNAP

PARTS = ("feedback", "feedforward", "model", "reference")
# Those that need no host, device or clock.
_TRIPS = (
    stops.TRIP.output_range,
    stops.TRIP.following_error,
    stops.TRIP.start_error,
    stops.READING_NOT_FINITE,
    stops.INPUT_NOT_FINITE,
    stops.TRIP.max_saturated_ticks,
    stops.INPUT_OUT_OF_RANGE,
)


def controller_sources(plan: Plan, single: Sequence[str] = ()) -> dict[str, str]:
    """The text of each file, by its name. Raise InputError for what cannot be written.

    `single` names the PARTS that compute in float. What passes between parts is always a double.
    """
    if refusals := list(_refusals(plan)):
        raise InputError("This controller cannot be written as C. " + " ".join(refusals))
    parts = _parts(plan) | {
        "real": {part: "float" if part in single else "double" for part in PARTS},
        "f": {part: "_f" if part in single else "" for part in PARTS},  # ends functions' names
    }
    header, code = (templates().get_template(f"controller.{x}.jinja").render(parts) for x in "hc")
    return {"controller.h": header, "controller.c": c_text.without_unused(code)}


def _refusals(plan: Plan) -> Iterator[str]:
    if plan.law:
        yield "[feedback.law] is code of your own: add it to the firmware yourself."
    for name, approach in (("start", plan.start), ("stop", plan.stop)):
        if approach:
            yield f"[{name}] plans its move while the run goes on: remove the table."
    if plan.driver.queue_ticks:
        yield "[driver] queue delays the feedback, and the C has no queue: set it to 0."
    if plan.feedback.cascade and plan.feedback.cascade.reads_measured:
        yield (
            "[feedback] cascade's velocity_measured is a sensor that the double lacks, so the C "
            "could not be checked: make it an output of the plant, and use velocity_output."
        )
    if plan.operating_point.is_provisional:
        yield "The operating point's output is read as the run begins: give it as a number."


def _parts(plan: Plan) -> dict[str, Any]:
    feedforward, feedback = build_feedforward(plan), build_feedback(plan)
    further, targets = feedback.further, feedforward.targets
    inside = [*feedforward.parts(), *feedback.parts()]
    waveforms = [part for part in inside if isinstance(part, Generator)]
    velocities = [each.gains.velocity for each in feedforward.players if each.gains]
    is_shaped = feedforward.shaper.active or any(each.setpoint.size for each in plan.changes)
    return {
        "plan": plan,
        "guards": build_guards(plan.limits, plan.period, plan.driver.measured),
        "unwrapper": build_unwrapper(plan),
        "feedforward": feedforward,
        "players": feedforward.players,
        "shaper": feedforward.shaper if is_shaped else None,
        "estimator": targets and targets.estimator,
        "velocity": (targets and targets.velocity) or next(iter(velocities), None),
        "feedback": feedback,
        "axes": further and further.axes,
        "external": further and further.external,
        "switches": any(each.feedforward is not None for each in plan.changes),
        # Functions of libm that are not called take no flash.
        "repeats": any(each.cycle_length > 0 for each in waveforms),
        "grows": any(np.any(each.growths) for each in waveforms),
        "oscillates": any(np.any(each.frequencies) for each in waveforms),
        "most_sections": max(each.sections for each in inside if isinstance(each, pid.Pid)),
        "widest_result": max(plan.inputs, plan.outputs),
        "widest_system": max(
            (each.states + each.inputs for each in inside if isinstance(each, System)), default=1
        ),
    }


def _fields(structs: Sequence[Struct], *names: str) -> Floats:
    return np.array([[getattr(each, name) for name in names] for each in structs])


@cache
def templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("forerun.generation"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"fields": _fields, "dense": dense}
    for function in (c_text.number, c_text.row, c_text.room, c_text.braced, c_text.comment):
        environment.filters[function.__name__] = function
    environment.globals |= {
        "version": __version__,
        "trips": {code: stops.REASONS[code].name for code in _TRIPS},
        "SNAP": SNAP,
        "TURN": 2 * np.pi,
        "FADE": pid.FADE,
        "ARRIVED": gains.ARRIVED,
        "CRAWL": gains.CRAWL,
        **{n: getattr(players, n) for n in ("NONE", "WEIGHTS", "LIFTED", "TAPE", "FILTER")},
    }
    return environment
