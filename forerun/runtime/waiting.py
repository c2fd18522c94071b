"""Chooses how the loop waits for its next tick."""

import threading
import time
from dataclasses import dataclass

from forerun.native import Atomic, Struct, entry
from forerun.runtime.platform import timing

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
        if period < _SLOW and timing.can_spare_a_processor():
            name = "spin" if period <= 1.5 * timing.WAKE_UP else "warm"
    if cpu is None and name != "sleep":
        cpu = timing.best_processor()
    margin = min(max(timing.WAKE_UP, _SPIN_SHARE * period), _LONGEST_SPIN, period / 2)
    margin = {"sleep": 0.0, "spin": 2 * period}.get(name, margin)
    return Waiting(name, margin, name == "warm", name != "spin", cpu)


class Spinner(Struct):
    spinning: Atomic
    dismissed: Atomic


@entry
def spin(spinner: Spinner) -> None:
    spinner.spinning = 1
    while not spinner.dismissed:
        pass


def keep_warm(cpu: int | None) -> None:
    """Keep `cpu` from halting until this process ends. A halted one can take milliseconds to wake.

    The thread is demoted only once it is in compiled code, and never returns from there: at the
    lowest priority, it could be starved while it held the GIL.
    """
    spinner = Spinner()
    _ = spin.dispatcher  # loads it here, where a failure is seen
    thread = threading.Thread(target=spin, args=(spinner,), daemon=True)
    thread.start()
    while not spinner.spinning:
        time.sleep(1e-3)
    spinner.dismissed = not timing.demote(thread.native_id or 0, cpu)
