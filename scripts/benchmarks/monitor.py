"""The page on a 2.5 kHz run: its rate, its memory over time, and what it costs the loop.

python scripts/benchmarks/monitor.py [MINUTES]
"""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import psutil
import tomli_w
from harness import FORERUN, SHUTTLE, Row, interleave, print_rows, row
from playwright.sync_api import Browser, Page, sync_playwright

from forerun.runtime.live.live_run import LiveRun
from forerun.runtime.live.registry import FOLDER_VARIABLE, live_runs

sys.path.append(str(Path(__file__).parents[2]))
from tests.live import ANY_PORT, CHROMIUM_FLAGS

_UPDATES = 10
_READINGS = 20
_PAIRS = 11


def measure(minutes: float = 10) -> list[Row]:
    """The page is open for `minutes`. Missed ticks take about a third as long again."""
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        cleanup.enter_context(mock.patch.dict(os.environ, {FOLDER_VARIABLE: str(folder)}))
        experiment = {"extends": "stage-realistic", "loop": {"duration": "forever"}}
        (folder / "shuttle.toml").write_text(tomli_w.dumps(experiment | {"reference": SHUTTLE}))
        browser = cleanup.enter_context(sync_playwright()).chromium.launch(
            executable_path=shutil.which("chromium"), args=CHROMIUM_FLAGS
        )
        run = cleanup.enter_context(
            _started("run", "shuttle.toml", "--publish", ANY_PORT, cwd=folder)
        )
        while not live_runs():
            assert run.poll() is None, "the run did not start"
            time.sleep(0.1)
        return [*_endurance(browser, 60 * minutes), _missed_ticks(browser, max(0.8 * minutes, 1))]


@contextmanager
def _started(*arguments: str, **options: Any) -> Iterator[subprocess.Popen[str]]:
    process = subprocess.Popen([*FORERUN, *arguments], stdout=subprocess.PIPE, text=True, **options)
    try:
        yield process
    finally:
        process.terminate()
        process.communicate()


@contextmanager
def _page(browser: Browser) -> Iterator[tuple[Page, psutil.Process]]:
    """A tab that is drawing, and its server."""
    with _started("monitor", "--no-browser") as server, browser.new_page() as tab:
        assert server.stdout
        tab.set_viewport_size({"width": 1440, "height": 900})
        tab.goto(server.stdout.readline().split()[-1])
        while not tab.evaluate("window.monitor?.updates"):
            time.sleep(0.1)
        yield tab, psutil.Process(server.pid)


def _endurance(browser: Browser, seconds: float) -> list[Row]:
    with _page(browser) as (tab, server):
        listed = browser.new_browser_cdp_session().send("SystemInfo.getProcessInfo")["processInfo"]
        sides = {"server": [server], "browser": [psutil.Process(each["id"]) for each in listed]}
        readings = []
        for _ in range(_READINGS + 1):
            reading = {"updates": tab.evaluate("monitor.updates"), "time": time.monotonic()}
            for side, processes in sides.items():
                alive = [process for process in processes if process.is_running()]
                reading[side] = sum(process.memory_full_info().pss for process in alive) / 1e6
                reading[f"{side} cpu"] = sum(sum(process.cpu_times()[:2]) for process in alive)
            readings.append(reading)
            time.sleep(seconds / _READINGS if len(readings) <= _READINGS else 0)

    def rate(key: str, first: int = 0, last: int = _READINGS) -> float:
        start, end = readings[first], readings[last]
        return (end[key] - start[key]) / (end["time"] - start["time"])

    slowest = min(rate("updates", at, at + 1) for at in range(_READINGS))
    rows = [
        row(
            f"Page on a 2.5 kHz run: {rate('updates'):.1f} updates a second, {slowest:.1f} in the "
            f"slowest {seconds / _READINGS:g} s; the server takes {rate('server cpu'):.0%} of a core, "
            f"and Chromium without a GPU {rate('browser cpu'):.0%}",
            f"{_UPDATES} a second",
            rate("updates") / _UPDATES,
            "at least 1",
        )
    ]
    quarter = _READINGS // 4  # the first is left to warm up
    for side in sides:
        early = statistics.median(each[side] for each in readings[quarter : 2 * quarter])
        late = statistics.median(each[side] for each in readings[-quarter:])
        what = f"Memory of the page's {side} in the last quarter of {seconds / 60:g} minutes"
        against = f"{early:.0f} MB in the second"
        rows.append(row(f"{what}: {late:.0f} MB", against, late / early, "under 1.1"))
    return rows


def _missed_ticks(browser: Browser, seconds: float) -> Row:
    run = LiveRun()

    def share() -> float:
        before = run.status()
        time.sleep(seconds)
        after = run.status()
        return (after["missed_ticks"] - before["missed_ticks"]) / (after["tick"] - before["tick"])

    def with_page() -> float:
        with _page(browser):
            return share()

    trials: dict[str, Callable[[], float]] = {"with": with_page, "without": share}
    shares = {name: statistics.median(each) for name, each in interleave(trials, _PAIRS).items()}
    one_tick = 400e-6 / seconds  # so that a loop which misses none has a ratio
    return row(
        f"Ticks missed with the page open: {shares['with']:.3%} (median of {_PAIRS} × {seconds:g} s)",
        f"{shares['without']:.3%} without it, in turns",
        (shares["with"] + one_tick) / (shares["without"] + one_tick),
        "near 1",
    )


if __name__ == "__main__":
    print_rows(measure(*map(float, sys.argv[1:2])))
