"""The time and memory that a report of a long recording takes.

python scripts/benchmarks/report.py [SECONDS]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import FORERUN, SHUTTLE, Row, print_rows, row

_SECONDS, _BYTES = 30, 1e9


def measure(duration: float = 3600) -> list[Row]:
    """Of the noisy stage at 2.5 kHz, for `duration` seconds. An hour takes 0.6 GB of disk."""
    with tempfile.TemporaryDirectory() as folder:
        recording = Path(folder) / "long.h5"
        # A child's peak memory starts at its parent's, so the simulation has a process of its own.
        overrides = {"reference": SHUTTLE, "loop.duration": duration}
        code = (
            "import forerun; forerun.simulate('stage-realistic', "
            f"{str(recording)!r}, overrides={overrides!r}, intersample=False)"
        )
        subprocess.run([sys.executable, "-c", code], check=True)
        start = time.perf_counter()
        with subprocess.Popen([*FORERUN, "report", recording], stdout=subprocess.DEVNULL) as child:
            _, status, usage = os.wait4(child.pid, 0)
        took = time.perf_counter() - start
        assert status == 0 and recording.with_suffix(".html").is_file(), "no report was written"
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    what = f"Report of {duration / 60:g} minutes at 2.5 kHz"
    return [
        row(f"{what}: {took:.1f} s", f"{_SECONDS} s", took / _SECONDS, "under 1"),
        row(f"{what}: {peak / 1e6:.0f} MB at the peak", "1 GB", peak / _BYTES, "under 1"),
    ]


if __name__ == "__main__":
    print_rows(measure(*map(float, sys.argv[1:2])))
