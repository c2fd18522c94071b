"""Chooses how the loop waits for its next tick."""

import os
from dataclasses import dataclass

from forerun.native import Atomic, Struct, entry

# Seconds. Waking from a sleep takes up to about this long, so the rest of the wait is spun.
_SPIN = 100e-6
# From this period up, a late wake-up is small beside it, and not worth a busy core.
_SLOW = 5e-3


@dataclass(frozen=True)
class Grant:
    """One thing asked of the system. If it was refused, `advice` says how to get it."""

    name: str
    granted: bool
    advice: str = ""


@dataclass(frozen=True)
class Waiting:
    """A way of waiting.

    Attributes:
        spin: Seconds before each deadline at which sleep gives way to spinning.
        keep_warm: Whether a thread of the lowest priority keeps the core from halting.
        priority: Whether to ask for real-time priority. The kernel stalls a real-time thread
            that never sleeps, so one that mostly spins must do without.
        cpu: The processor to pin to.
    """

    name: str
    spin: float
    keep_warm: bool
    priority: bool
    cpu: int | None


def choose_waiting(name: str, period: float, cpu: int | None) -> Waiting:
    processors = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if name == "auto":
        name = "hybrid" if period >= _SLOW or len(processors) == 1 else "warm"
        if name == "warm" and period <= 1.5 * _SPIN:
            name = "spin"
    if cpu is None and processors and name != "sleep":
        cpu = processors[-1]  # the first takes most interrupts
    spin = {"sleep": 0.0, "spin": 2 * period}.get(name, min(_SPIN, period / 2))
    return Waiting(name, spin, name == "warm", name != "spin", cpu)


class Flag(Struct):
    raised: Atomic


@entry
def spin_until(flag: Flag) -> None:
    while not flag.raised:
        pass
