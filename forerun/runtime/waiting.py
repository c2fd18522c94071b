"""Chooses how the loop waits for its next tick."""

from dataclasses import dataclass

from forerun.native import Atomic, Struct, entry
from forerun.runtime import platform

# Seconds. From this period up, a late wake-up is small beside it, and not worth a busy core.
_SLOW = 5e-3
# A halted core takes longer to wake than a warm one, so a long period spins for this share of it.
_SPIN_SHARE, _LONGEST_SPIN = 0.03, 2e-3


@dataclass(frozen=True)
class Waiting:
    """A way of waiting.

    Attributes:
        spin: Seconds before each deadline at which sleep gives way to spinning.
        keep_warm: Whether a thread of the lowest priority keeps the core from halting.
        priority: Whether to ask for real-time priority. Linux stalls a real-time thread that
            never sleeps, so one that only spins must do without.
        cpu: The processor to pin to.
    """

    name: str
    spin: float
    keep_warm: bool
    priority: bool
    cpu: int | None


def choose_waiting(name: str, period: float, cpu: int | None) -> Waiting:
    if name == "auto":
        name = "hybrid"
        if period < _SLOW and platform.can_spare_a_processor():
            name = "spin" if period <= 1.5 * platform.WAKE_UP else "warm"
    if cpu is None and name != "sleep":
        cpu = platform.best_processor()
    spin = min(max(platform.WAKE_UP, _SPIN_SHARE * period), _LONGEST_SPIN, period / 2)
    spin = {"sleep": 0.0, "spin": 2 * period}.get(name, spin)
    return Waiting(name, spin, name == "warm", name != "spin", cpu)


class Flag(Struct):
    raised: Atomic


@entry
def spin_until(flag: Flag) -> None:
    while not flag.raised:
        pass
