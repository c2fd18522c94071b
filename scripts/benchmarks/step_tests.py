"""`identify` on seeded step tests, with the order left free."""

import sys
import time
from pathlib import Path

import numpy as np
from harness import print_rows, row

import forerun

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.offline_design.identification.step_tests import step_test

COUNT = 200


def identified(undershoots: bool) -> np.ndarray:
    """For each test: the gain's relative error, an unstable zero, a note on the gain, and seconds."""
    rows = []
    for seed in range(COUNT):
        test, start = step_test(seed, undershoots), time.perf_counter()
        found = forerun.identify((test.u, test.y), period=1)
        seconds, noted = time.perf_counter() - start, "steady gain" in " ".join(found.notes)
        error = abs((found.steady_gain or np.inf) / test.gain - 1)
        rows.append((error, (found.zeros.real > 0).any(), noted, seconds))
    return np.transpose(rows)


if __name__ == "__main__":
    (errors, invented, noted, seconds), (_, found, _, more) = identified(False), identified(True)
    against = f"{COUNT} step tests"
    print_rows(
        [
            row("Steady gains within 3%", against, float(np.mean(errors < 0.03)), "≥ 0.95"),
            row("10% off without a note", against, float(np.mean((errors > 0.1) > noted)), "0"),
            row("Unstable zeros invented", against, float(invented.mean()), "≤ 0.01"),
            row("Undershoots found", against, float(found.mean()), "≥ 0.95"),
            row("The slowest fit", "1 s", float(np.append(seconds, more).max()), "< 1"),
            row("The median fit", "1 s", float(np.median(np.append(seconds, more))), "< 1"),
        ]
    )
