"""Missed ticks and lateness at 400 µs, recording and with a subscriber, beside bare loops."""

import json
import statistics
import tempfile
import time
from pathlib import Path

from harness import Row, build_c, interleave, output_of, print_rows, row, run_command, subscriber
from simple_pid import PID

PERIOD, TICKS = 400e-6, 7500

#: The share of ticks that were missed, and the median lateness in seconds.
Timing = tuple[float, float]


def python_loop() -> Timing:
    pid, lateness, tick = PID(78.86, 255.2, 8.095, sample_time=None), [], 0
    epoch = time.perf_counter()
    while tick < TICKS:
        time.sleep(max(epoch + tick * PERIOD - time.perf_counter(), 0))
        skipped, late = divmod(max(time.perf_counter() - epoch - tick * PERIOD, 0), PERIOD)
        pid(0.0)
        lateness.append(late)
        tick += int(skipped) + 1
    return 1 - len(lateness) / TICKS, statistics.median(lateness)


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as name, subscriber(Path(name)) as (endpoint, received):
        program = build_c("empty_loop", Path(name))
        command = run_command(Path(name), endpoint, f"loop.duration={TICKS * PERIOD - 0.2}")

        def in_c(way: str) -> Timing:
            missed, late = output_of([program, str(round(PERIOD * 1e9)), str(TICKS), way]).split()
            return int(missed) / TICKS, int(late) * 1e-9

        def in_forerun() -> Timing:
            result = json.loads(output_of(command))
            assert received(), "the subscriber was not attached"
            missed = result["missed_ticks"]
            return missed / (missed + result["ticks"]), result["latency_us"]["p50"] * 1e-6

        trials = {"forerun": in_forerun, "empty C loop, keeping warm": lambda: in_c("warm")}
        trials |= {"sleeping SCHED_FIFO C loop": lambda: in_c("sleep"), "Python loop": python_loop}
        results = interleave(trials)
    medians = {
        k: [statistics.median(each) for each in zip(*v, strict=True)] for k, v in results.items()
    }
    (missed, late), rows = medians.pop("forerun"), []
    for name, (their_missed, their_late) in medians.items():
        ours, theirs = f"Missed ticks: {missed:.3%}", f"{name}: {their_missed:.3%}"
        if "warm" in name:
            share = missed / (1.25 * their_missed + 0.001)
            rows.append(row(ours, theirs, share, "at most 1, of 1.25 times theirs plus 0.1%"))
            continue
        share = missed / their_missed if their_missed else float("nan")
        rows.append(row(ours, theirs, share, "at most 0.25, where they miss 2% or more"))
        ours, theirs = f"Median lateness: {late * 1e6:.3f} µs", f"{name}: {their_late * 1e6:.1f} µs"
        rows.append(row(ours, theirs, their_late / late, "at least 50 times less"))
    return rows


if __name__ == "__main__":
    print_rows(measure())
