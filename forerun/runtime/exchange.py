"""The memory that the loop and its supervisor share: a ring of samples, and a mailbox.

Each counter has one writer, so neither side ever waits for the other.
"""

from typing import Any

import numpy as np

from forerun import plan
from forerun.arrays import Floats
from forerun.native import Atomic, Doubles, Struct
from forerun.recording.samples import Samples

# Bytes. Each header gets cache lines of its own, so that the writers do not disturb each other.
_HEADER = 128


class FromLoop(Struct):
    written: Atomic  # rows put in the ring
    lost: Atomic  # rows for which it had no room
    missed: Atomic
    longest_gap: Atomic  # the most ticks missed in a row
    stale: Atomic
    saturated: Atomic
    applied: Atomic  # changes taken from the mailbox
    applied_tick: int
    started: Atomic  # the device has been started
    finished: Atomic  # the safe input has been written


class FromSupervisor(Struct):
    consumed: Atomic  # rows taken from the ring
    posted: Atomic  # changes put in the mailbox
    stop: Atomic  # a cause to stop for
    stop_value: int
    heartbeat: Atomic


class Change(Struct):
    tick: int
    feedforward: int  # −1 leaves it
    stop: bool
    has_gains: bool
    has_setpoint: bool
    gains: Doubles  # kp of each output, then ki, then kd
    setpoint: Doubles


def fill_change(target: Change, change: plan.Change) -> Change:
    """Copy the scalars of `change`."""
    target.tick, target.stop = change.tick, change.stop
    target.feedforward = -1 if change.feedforward is None else change.feedforward
    target.has_gains, target.has_setpoint = bool(change.gains.size), bool(change.setpoint.size)
    return target


class Exchange:
    """One side's view of the memory, which holds `capacity` rows."""

    def __init__(self, of: plan.Plan, capacity: int, memory: Any = None) -> None:
        if memory is None:
            memory = np.zeros(self.size(of, capacity), dtype=np.uint8)
        self._plan = of
        self.from_loop = FromLoop.over(memory)
        self.from_supervisor = FromSupervisor.over(memory, _HEADER)
        self.mailbox = Change.over(memory, 2 * _HEADER)
        count = 4 * of.outputs + capacity * self._width(of)
        numbers = np.frombuffer(memory, np.float64, count, 3 * _HEADER)
        self.gains, self.setpoint, rows = np.split(numbers, [3 * of.outputs, 4 * of.outputs])
        self.rows = rows.reshape(capacity, -1)

    @staticmethod
    def _width(of: plan.Plan) -> int:
        return 2 + 2 * of.outputs + of.driver.measured + 3 * of.inputs

    @classmethod
    def size(cls, of: plan.Plan, capacity: int) -> int:
        return 3 * _HEADER + 8 * (4 * of.outputs + capacity * cls._width(of))

    def take(self, most: int = plan.ENDLESS, copy: bool = True) -> Samples:
        """The rows that are new, up to the ring's seam. Without `copy`, the loop must be at rest."""
        consumed = self.from_supervisor.consumed
        start = consumed % len(self.rows)
        rows = self.rows[start : start + min(self.from_loop.written - consumed, most)]
        if copy:
            rows = rows.copy()
        self.from_supervisor.consumed = consumed + len(rows)
        return self.as_samples(rows)

    def as_samples(self, rows: Floats) -> Samples:
        """Name the columns, which are in the order that the loop logs them."""
        outputs, inputs = self._plan.outputs, self._plan.inputs
        widths = [2, outputs, outputs, self._plan.driver.measured, inputs, inputs]
        _, r, y, measured, u, u_ff, u_fb = np.split(rows, np.cumsum(widths), axis=1)
        tick, t = rows[:, 0].astype(np.int64), rows[:, 0] * self._plan.period
        return Samples(tick, t, rows[:, 1], r, y, u, u_ff, u_fb, measured)

    def post(self, change: plan.Change) -> None:
        """Offer a change. The one before it must have been applied."""
        fill_change(self.mailbox, change).tick = plan.ENDLESS  # due when taken, not at a tick
        self.gains[: change.gains.size] = change.gains.ravel()
        self.setpoint[: change.setpoint.size] = change.setpoint
        self.from_supervisor.posted += 1

    def request_stop(self, cause: int, value: int = 0) -> None:
        """Ask the loop to stop. A graver cause, which has a higher code, replaces a lighter one."""
        if cause > self.from_supervisor.stop:
            self.from_supervisor.stop_value = value
            self.from_supervisor.stop = cause
