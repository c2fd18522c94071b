"""`simulate` beside python-control and SciPy, and how it and the design scale."""

import os
import statistics
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import control
import scipy.signal
from harness import FORERUN, SHUTTLE, Row, interleave, medians, print_rows, row, seconds

import forerun

STEPS, THEIR_STEPS = 1_000_000, 20_000


def per_step() -> list[Row]:
    """Ours is the whole closed loop with its set-up; theirs is the plant alone."""
    plan = forerun.design("stage", overrides={"reference": SHUTTLE, "loop.duration": STEPS * 4e-4})
    model, u = (
        plan.model.system,
        forerun.simulate(plan, intersample=False).signals.u[:THEIR_STEPS, 0],
    )
    system = (model.a, model.b, model.c, model.d, plan.period)
    theirs = {
        "control.forced_response": partial(control.forced_response, control.ss(*system), U=u),
        "scipy.signal.dlsim": partial(scipy.signal.dlsim, system, u),
    }
    trials = {name: lambda work=work: seconds(work) / THEIR_STEPS for name, work in theirs.items()}
    trials["ours"] = lambda: seconds(lambda: forerun.simulate(plan, intersample=False)) / plan.ticks
    ns = {name: value * 1e9 for name, value in medians(trials).items()}
    ours = f"`simulate` per step: {ns['ours']:.0f} ns"
    return [
        row(ours, f"`{k}`: {ns[k]:.0f} ns", ns[k] / ns["ours"], "50 times quicker") for k in theirs
    ]


def to_a_file() -> list[Row]:
    def simulate(duration: int) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            command = [*FORERUN, "simulate", "stage", "-o", str(Path(folder) / "run.h5")]
            start = time.perf_counter()
            child = subprocess.Popen(
                [*command, "--set", f"loop.duration={duration}"], stdout=subprocess.DEVNULL
            )
            _, child.returncode, usage = os.wait4(child.pid, 0)
            assert child.returncode == 0
            return time.perf_counter() - start, usage.ru_maxrss / 1024

    results = interleave({"short": partial(simulate, 200), "long": partial(simulate, 2000)})
    short, long = (
        [statistics.median(each) for each in zip(*v, strict=True)] for v in results.values()
    )
    ours, theirs = "`simulate` of 5 million ticks to a file", "a tenth of the ticks"
    return [
        row(
            f"{ours}: {long[0]:.1f} s",
            f"{theirs}: {short[0]:.1f} s",
            long[0] / short[0],
            "at most 11",
        ),
        row(
            f"{ours}: {long[1]:.0f} MiB",
            f"{theirs}: {short[1]:.0f} MiB",
            long[1] / short[1],
            "about 1",
        ),
    ]


def design_times() -> list[Row]:
    def design(moves: int) -> float:
        overrides = {
            "reference": SHUTTLE | {"repeat": False, "moves": SHUTTLE["moves"] * (moves // 2)}
        }
        overrides["loop.duration"] = moves * 0.096
        return seconds(lambda: forerun.design("stage", overrides=overrides))

    trials = {"stage": lambda: seconds(lambda: forerun.design("stage"))}
    times = medians(trials | {"few": partial(design, 100), "many": partial(design, 1000)})
    many, few = f"Design of 1000 moves: {times['many']:.2f} s", f"100 moves: {times['few']:.2f} s"
    return [
        row(
            f"Design of the stage: {times['stage']:.3f} s",
            "0.3 s",
            times["stage"] / 0.3,
            "at most 1",
        ),
        row(many, few, times["many"] / times["few"], "about 10"),
    ]


def measure() -> list[Row]:
    # First, while this process is small: a child's peak memory starts from its parent's.
    return to_a_file() + per_step() + design_times()


if __name__ == "__main__":
    print_rows(measure())
