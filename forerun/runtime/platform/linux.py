"""The clock and the scheduler on Linux."""

import ctypes
import os
import resource
import time

import numpy as np

from forerun.native import Int64s, Struct, call_int32, compiled, entry
from forerun.runtime.pace import Clock
from forerun.runtime.waiting import Grant

_libc = ctypes.CDLL(None, use_errno=True)
_MONOTONIC = time.CLOCK_MONOTONIC
_ABSOLUTE = 1  # TIMER_ABSTIME
_SET_TIMER_SLACK = 29  # PR_SET_TIMERSLACK
_LOCK_CURRENT = 1  # MCL_CURRENT
_PRIORITY = 80  # above threaded interrupts at 50, below the kernel's own at 99
_BILLION = 1_000_000_000


class HostClock(Struct):
    clock_gettime: int
    clock_nanosleep: int
    spin_ns: int
    timespec: Int64s


@compiled
def _now(clock: HostClock) -> int:
    call_int32(clock.clock_gettime, (np.int32(_MONOTONIC), clock.timespec))
    return int(clock.timespec[0] * _BILLION + clock.timespec[1])


@entry
def _wait_until(clock: HostClock, deadline: int) -> int:
    now, wake = _now(clock), deadline - clock.spin_ns
    while now < deadline:
        if now < wake:
            clock.timespec[0], clock.timespec[1] = wake // _BILLION, wake % _BILLION
            flags = (np.int32(_MONOTONIC), np.int32(_ABSOLUTE))
            call_int32(clock.clock_nanosleep, (flags[0], flags[1], clock.timespec, 0))
        now = _now(clock)
    return now


def host_clock(spin: float) -> Clock:
    """The monotonic clock. It sleeps until `spin` seconds before a deadline, then spins."""
    context = HostClock(
        clock_gettime=ctypes.cast(_libc.clock_gettime, ctypes.c_void_p).value,
        clock_nanosleep=ctypes.cast(_libc.clock_nanosleep, ctypes.c_void_p).value,
        spin_ns=round(spin * 1e9),
        timespec=np.zeros(2, dtype=np.int64),
    )
    return Clock(_wait_until.address, context)


def claim_processor(cpu: int | None, priority: bool) -> list[Grant]:
    """Pin the calling thread, and give it real-time priority if asked to."""
    # Without real-time priority, a sleep would otherwise be allowed to overrun by 50 µs.
    _libc.prctl(_SET_TIMER_SLACK, ctypes.c_ulong(1), 0, 0, 0)
    return ([] if cpu is None else [_pin(cpu)]) + ([_raise_priority()] if priority else [])


def run_when_idle(cpu: int | None) -> bool:
    """Let the calling thread run on `cpu` only while nothing else wants it."""
    try:
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    except OSError:
        return False
    return cpu is None or _pin(cpu).granted


def lock_memory() -> Grant:
    """Keep what is mapped now in RAM. Locking future mappings too could make allocations fail."""
    if _libc.mlockall(_LOCK_CURRENT) == 0:
        return Grant("locked_memory", True)
    limit = resource.getrlimit(resource.RLIMIT_MEMLOCK)[0]
    return Grant(
        "locked_memory",
        False,
        f"Memory is not locked, because the limit is {limit // 2**20} MiB. "
        'Add "<user> - memlock unlimited" to /etc/security/limits.conf and log in again.',
    )


def _pin(cpu: int) -> Grant:
    try:
        os.sched_setaffinity(0, {cpu})
    except OSError:
        allowed = ", ".join(map(str, sorted(os.sched_getaffinity(0))))
        advice = f"The loop is not pinned to processor {cpu}. Set [loop] cpu to one of {allowed}."
        return Grant("pinning", False, advice)
    return Grant("pinning", True)


def _raise_priority() -> Grant:
    # A limit below our choice still allows a real-time priority, only a lower one.
    for priority in (_PRIORITY, min(resource.getrlimit(resource.RLIMIT_RTPRIO)[0], _PRIORITY)):
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
        except OSError:
            continue
        return Grant("realtime_priority", True)
    return Grant(
        "realtime_priority",
        False,
        "Real-time priority (SCHED_FIFO) was not granted. "
        'Add "<user> - rtprio 95" to /etc/security/limits.conf and log in again.',
    )
