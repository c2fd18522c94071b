"""Long and fast runs: nothing lost, no growth, no page faults, and what each wait costs."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
from harness import Row, output_of, print_rows, row, run_command, subscriber

import forerun


@contextmanager
def running(command: list[str], received: Callable[[], list]) -> Iterator[list[psutil.Process]]:
    """Yield the supervisor and the loop's process, once ticks are coming."""
    received()
    supervisor = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        while not received():
            assert supervisor.poll() is None
            time.sleep(0.01)
        parent = psutil.Process(supervisor.pid)
        yield [parent, *parent.children()]
    finally:
        supervisor.terminate()
        supervisor.wait()


def page_faults(loop: psutil.Process) -> int:
    """Of the thread that has real-time priority, or else of all but the first."""
    threads = sorted(Path(f"/proc/{loop.pid}/task").iterdir(), key=lambda path: int(path.name))
    stats = [(thread / "stat").read_text().rpartition(")")[2].split() for thread in threads[1:]]
    return sum(int(s[7]) + int(s[9]) for s in [s for s in stats if s[38] == "1"] or stats)


def measure(minutes: float = 10) -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as name, subscriber(Path(name)) as (endpoint, received):
        folder = Path(name)
        result = json.loads(
            output_of(run_command(folder, endpoint, "loop.period=50 us", "loop.duration=60"))
        )
        recorded, heard = len(forerun.Recording(folder / "run.h5")), sum(n for _, n in received())
        ran = f"the {result['ticks']} that ran ({result['missed_ticks']} missed, {heard} received)"
        rows.append(row("Ticks recorded in 60 s at 20 kHz", ran, recorded / result["ticks"], "1"))

        for period, waiting in [("400 us", way) for way in ("sleep", "hybrid", "warm", "spin")] + [
            ("10 ms", "auto")
        ]:
            settings = (f"loop.period={period}", f"loop.waiting={waiting}", "loop.duration=forever")
            command = run_command(
                folder, endpoint, *settings, "feedforward.method=none", "feedback="
            )
            with running(command, received) as processes:
                for process in processes:
                    process.cpu_percent()
                time.sleep(5)
                supervisor, loop = (process.cpu_percent() / 100 for process in processes)
            label = (
                f"CPU of the loop at {period}, waiting = {waiting} (supervisor: {supervisor:.2f})"
            )
            rows.append(row(label, "one core", loop, ""))

        with running(run_command(folder, endpoint, "loop.duration=forever"), received) as processes:
            faults, memory = page_faults(processes[1]), []
            for pause in (6 * minutes, 54 * minutes):
                time.sleep(pause)
                memory.append(sum(process.memory_info().rss for process in processes) / 2**20)
            faults = page_faults(processes[1]) - faults
    late, early = (
        f"Memory after {minutes:g} min: {memory[1]:.0f} MiB",
        f"after {minutes / 10:g}: {memory[0]:.0f} MiB",
    )
    rows.append(row(late, early, memory[1] / memory[0], "at most 1.05"))
    return [*rows, row(f"Page faults of the loop in {minutes:g} min", "", faults, "0")]


if __name__ == "__main__":
    print_rows(measure(*map(float, sys.argv[1:])))
