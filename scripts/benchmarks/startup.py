"""From the command to the first tick, with the loop cached and not."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import FORERUN, Row, medians, output_of, print_rows, row, seconds, subscriber

IMPORTS = [sys.executable, "-c", "import numba, scipy.linalg, h5py, zmq"]


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as name, subscriber(Path(name)) as (endpoint, received):
        command = [
            *FORERUN,
            "run",
            "stage",
            "-o",
            f"{name}/run.h5",
            "--overwrite",
            "--publish",
            endpoint,
        ]

        def until_first_tick() -> float:
            """Until a subscriber has it, which is up to 20 ms later."""
            start = time.monotonic()
            output_of(command)
            return received()[0][0] - start

        output_of(command)
        received()
        times = medians(
            {"run": until_first_tick, "imports": lambda: seconds(lambda: output_of(IMPORTS))}
        )
        empty_cache = os.environ | {"NUMBA_CACHE_DIR": f"{name}/cache"}
        cold = seconds(
            lambda: subprocess.run(command, env=empty_cache, check=True, capture_output=True)
        )
    return [
        row(
            f"Start to first tick, warm: {times['run']:.2f} s",
            f"importing numba, scipy.linalg, h5py and zmq: {times['imports']:.2f} s",
            times["run"] / times["imports"],
            "at most 2.5",
        ),
        row(f"First run, which compiles: {cold:.0f} s", "30 s", cold / 30, "at most 1"),
    ]


if __name__ == "__main__":
    print_rows(measure())
