"""Which parts of a controller can compute in float: each is tried in closed loop on the double."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from forerun.arrays import Floats
from forerun.drivers.sim import open_double
from forerun.generation.replay import MOST_TICKS
from forerun.generation.source import PARTS, controller_sources
from forerun.generation.toolchain import Build, harness
from forerun.plan import ENDLESS, FilterPlayer, Plan

# The largest error may grow by this share of itself, or by this share of the reference's reach.
_OF_THE_ERROR, _OF_THE_REACH = 0.1, 1e-6
# A pole may move by this share of its distance from the unit circle.
_OF_THE_DECAY = 0.01
# An exact feedforward leaves the feedback idle, so a second run has an amplifier that is too weak.
_WEAK_GAIN = 0.98


@dataclass(frozen=True)
class Single:
    """The `parts` in float, and each tracked output's largest error with them and without."""

    parts: tuple[str, ...]
    kept_double: tuple[str, ...]
    error: tuple[float, ...]
    double_error: tuple[float, ...]
    units: tuple[str, ...]


def choose_single(plan: Plan, folder: Path, compiler: Sequence[str]) -> Single:
    def trial(parts: tuple[str, ...]) -> list[Floats]:
        build = Build(controller_sources(plan, parts), folder / "-".join(("c", *parts)), compiler)
        return _closed_loops(plan, build)

    def errors_of(runs: list[Floats]) -> Floats:
        """From the exact reference, as (run, tracked output)."""
        pairs = zip(exact_runs, runs, strict=True)
        return np.array([_peak(exact[:, 0] - run[:, 1]) for exact, run in pairs])

    exact_runs = trial(())
    errors = exact_errors = errors_of(exact_runs)
    reach = _peak(exact_runs[0][:, 0] - plan.operating_point.output[plan.tracked_outputs])
    allowed = exact_errors + np.maximum(_OF_THE_ERROR * exact_errors, _OF_THE_REACH * reach)
    dynamics = _dynamics(plan)
    present = [part for part in PARTS if part != "model" or dynamics[part]]
    chosen: tuple[str, ...] = ()
    for part in present:
        if any(map(_rounding_moves_poles, dynamics[part])):
            continue
        runs = trial((*chosen, part))
        lasts_as_long = list(map(len, runs)) == list(map(len, exact_runs))
        if lasts_as_long and ((found := errors_of(runs)) <= allowed).all():
            chosen, errors = (*chosen, part), found
    return Single(
        parts=chosen,
        kept_double=tuple(part for part in present if part not in chosen),
        error=tuple(errors[0].tolist()),
        double_error=tuple(exact_errors[0].tolist()),
        units=tuple(plan.output_units[c] for c in plan.tracked_outputs),
    )


def _peak(signal: Floats) -> Floats:
    return np.abs(signal).max(axis=0, initial=0)


def _dynamics(plan: Plan) -> dict[str, list[Floats]]:
    """The state matrices in each part."""
    feedback, players = plan.feedback, [each.player for each in plan.feedforwards]
    controllers = feedback.system, feedback.controller and feedback.controller.system
    biquads = [np.array([[-a1, -a2], [1, 0]]) for a1, a2 in feedback.sections[:, 3:]]
    return {
        "feedback": biquads + [each.a for each in controllers if each],
        "feedforward": [each.system.a for each in players if isinstance(each, FilterPlayer)],
        "model": [each.system.a for each in (feedback.nominal, feedback.estimator) if each],
        "reference": [],
    }


def _rounding_moves_poles(a: Floats) -> bool:
    """A slow pole that moves may do its harm only long after the trial has ended."""
    poles, rounded = np.linalg.eigvals(a), np.linalg.eigvals(a.astype(np.float32).astype(float))
    shifts = np.abs(rounded[:, None] - poles).min(axis=1, initial=np.inf)
    return bool((shifts > np.maximum(_OF_THE_DECAY * np.abs(1 - np.abs(rounded)), 1e-9)).any())


def _closed_loops(plan: Plan, build: Build) -> list[Floats]:
    """Each run, as (tick, reference or output, tracked output)."""
    close_loop = ctypes.CDLL(str(build.library(harness("closed_loop.c")))).close_loop
    close_loop.argtypes = [*[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_void_p]
    close_loop.restype = ctypes.c_int64
    # The error needs the whole of a reading that wraps.
    unwrapped = replace(plan, driver=replace(plan.driver, wraps=np.zeros(0)))
    runs: list[Floats] = []
    for gain in (1.0, _WEAK_GAIN):
        weak = replace(plan.double, input_gain=gain * plan.double.input_gain)
        double = open_double(replace(unwrapped, double=weak))
        rows = np.zeros((min(plan.ticks or ENDLESS, MOST_TICKS), 2, plan.outputs))
        device = double.read, double.write, double.context.address
        ticks = close_loop(*device, len(rows), rows.ctypes.data)
        runs.append(rows[:ticks, :, plan.tracked_outputs])
    return runs
