"""What the benchmarks share: interleaved rounds, C programs, and the table."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

Row = dict[str, Any]

ROUNDS = 11
FORERUN = (sys.executable, "-m", "forerun")
# The stage going there and back without end: 480 ticks a cycle, of which half are moving.
SHUTTLE = {
    "kind": "sequence",
    "repeat": True,
    "moves": [
        {"to": 1.6e-3, "time": 0.05, "dwell": 0.046},
        {"to": 0, "time": 0.05, "dwell": 0.046},
    ],
}


def interleave(
    trials: Mapping[str, Callable[[], Any]], rounds: int = ROUNDS
) -> dict[str, list[Any]]:
    """Each trial's results. They take turns, so that a slow spell of the machine hits all alike."""
    results: dict[str, list[Any]] = {name: [] for name in trials}
    for _ in range(rounds):
        for name, trial in trials.items():
            results[name].append(trial())
    return results


def medians(trials: Mapping[str, Callable[[], float]], rounds: int = ROUNDS) -> dict[str, float]:
    return {name: statistics.median(values) for name, values in interleave(trials, rounds).items()}


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def build_c(name: str, folder: Path, *flags: str) -> Path:
    source, built = Path(__file__).with_name(f"{name}.c"), folder / name
    subprocess.run(["cc", "-O2", *flags, "-o", built, source, "-lm", "-lpthread"], check=True)
    return built


def row(measure: str, against: str, ratio: float, target: str) -> Row:
    return {"measure": measure, "against": against, "ratio": ratio, "target": target}


def print_rows(rows: list[Row]) -> None:
    for each in rows:
        ratio = f"{each['ratio']:.3g}" if isinstance(each["ratio"], float) else each["ratio"]
        print(f"| {each['measure']} | {each['against']} | {ratio} | {each['target']} |", flush=True)
