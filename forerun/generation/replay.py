"""Gives a built controller the simulation's readings, and compares what it does."""

from dataclasses import dataclass, replace

import numpy as np

from forerun.controllers import stops
from forerun.errors import ForerunError
from forerun.generation.toolchain import Build
from forerun.plan import Plan
from forerun.runtime.simulation import simulate_plan

TOLERANCE = 1e-12
MOST_TICKS = 1_000_000
_CODES = {reason.name: code for code, reason in stops.REASONS.items()}


@dataclass(frozen=True)
class Replay:
    """`difference` is the largest between the two inputs, over that input's peak."""

    ticks: int
    is_whole: bool
    difference: float
    trip: str | None


def replay_simulation(plan: Plan, build: Build) -> Replay:
    """Raise ForerunError unless the C gives the same input, and ends in the same way."""
    end = min(plan.end_tick, plan.first_tick + MOST_TICKS)
    result = simulate_plan(replace(plan.punctual, end_tick=end), intersample=False)
    signals, code = result.signals, _CODES[result.stop_reason]
    readings, wanted = np.hstack([signals.y, signals.measured]), signals.u
    is_whole = end == plan.end_tick or signals.tick[-1] < end - 1
    if not is_whole:
        readings, wanted = readings[signals.tick < end], wanted[signals.tick < end]
    elif code == stops.COMPLETED and not plan.limits.ramp_ticks:
        # The tick that only writes the safe input is not recorded.
        readings = np.vstack([readings, readings[-1]])
        wanted = np.vstack([wanted, plan.limits.safe_input])
    is_trip = code >= stops.FIRST_FAULT
    endings = np.zeros(len(wanted), np.int64)
    if is_whole or (is_trip and signals.tick[-1] == end - 1):
        endings[-1] = -code if is_trip else 1

    u, statuses = build.replay(readings)
    peak = np.abs(wanted).max(axis=0)
    differences = (np.abs(u - wanted) / np.where(peak > 0, peak, 1)).max(axis=1)
    if (wrong := np.flatnonzero(~(differences <= TOLERANCE) | (statuses != endings))).size:
        at = wrong[0]
        raise ForerunError(
            f"At tick {plan.first_tick + at} the C gave the input {u[at]} and the status "
            f"{statuses[at]}, but the simulation {wanted[at]} and {endings[at]}. Nothing was "
            "written. Unless CC holds options that change the arithmetic, this is a fault of "
            "Forerun's."
        )
    trip = result.stop_reason if endings[-1] < 0 else None
    return Replay(len(wanted), bool(is_whole), float(differences.max()), trip)
