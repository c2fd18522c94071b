"""Runs an experiment's controller on a Cortex-M in QEMU, against its double on this computer.

    python run.py [EXPERIMENT] [--processor m7|m4] [--single]

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm. The two sides go
in step over the UART, so the result does not depend on how fast either runs.
"""

import argparse
import itertools
import select
import signal
import struct
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import IO

import numpy as np

import forerun
from forerun.arrays import Floats
from forerun.drivers.calls import call_read, call_write
from forerun.drivers.sim import open_double

HERE = Path(__file__).resolve().parent
# The board that QEMU emulates, and the floating-point unit. The M4's has no doubles.
PROCESSORS = {"m7": ("mps2-an500", "fpv5-d16"), "m4": ("mps2-an386", "fpv4-sp-d16")}
# With -icount shift=7 an instruction takes 128 ns, and the board's clock counts every 40 ns.
INSTRUCTIONS_PER_COUNT = 40 / 128
PATIENCE_SECONDS = 60


def build(plan: forerun.Plan, processor: str, single: bool, folder: Path) -> Path:
    forerun.generate(plan, folder, single=single)
    target = [f"-mcpu=cortex-{processor}", "-mfloat-abi=hard", f"-mfpu={PROCESSORS[processor][1]}"]
    options = ["-std=c99", "-O2", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-nostartfiles"]
    files = [HERE / "main.c", HERE / "board.c", folder / "controller.c", "-T", HERE / "board.ld"]
    image = folder / "firmware.elf"
    command = ["arm-none-eabi-gcc", *target, *options, "-I", folder, *files, "-lm", "-o", image]
    subprocess.run(command, check=True)
    return image


def receive(uart: IO[bytes], count: int) -> bytes:
    if (
        select.select([uart], [], [], PATIENCE_SECONDS)[0]
        and len(data := uart.read(count)) == count
    ):
        return data
    raise SystemExit("The board does not answer.")


def close_the_loop(plan: forerun.Plan, processor: str, image: Path) -> tuple[Floats, Floats, int]:
    """Return each tick's outputs, its instructions, and the status that ended the run."""
    emulator = ["qemu-system-arm", "-machine", PROCESSORS[processor][0], "-kernel", str(image)]
    emulator += ["-icount", "shift=7,sleep=off", "-display", "none", "-monitor", "none"]
    double, reply = open_double(plan), struct.Struct(f"<{plan.inputs}diI")
    y, outputs, counts = np.zeros(plan.outputs + plan.driver.measured), [], []
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*emulator, "-serial", "stdio"], **pipes) as board:
        try:
            receive(board.stdout, 8 * plan.inputs)  # the safe input, which says that it is ready
            for count in itertools.count():
                if call_read(double, count, y):
                    raise SystemExit("The double failed: `forerun simulate` says why.")
                board.stdin.write(y.astype("<f8").tobytes())
                board.stdin.flush()
                *u, status, duration = reply.unpack(receive(board.stdout, reply.size))
                call_write(double, count, np.array(u))
                if status:
                    break
                outputs.append(y[: plan.outputs].copy())
                counts.append(duration)
        finally:
            board.kill()
    return np.array(outputs), np.array(counts) * INSTRUCTIONS_PER_COUNT, status


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("experiment", nargs="?", default="stage")
    parser.add_argument("--processor", choices=PROCESSORS, default="m7")
    parser.add_argument("--single", action="store_true")
    arguments = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the emulator ends too
    try:
        plan = forerun.design(arguments.experiment).punctual
        simulated = forerun.simulate(plan, intersample=False).signals
        with tempfile.TemporaryDirectory() as folder:
            image = build(plan, arguments.processor, arguments.single, Path(folder))
            y, instructions, status = close_the_loop(plan, arguments.processor, image)
    except (forerun.ForerunError, FileNotFoundError) as error:
        raise SystemExit(str(error)) from None
    if status < 0:
        raise SystemExit(f"The controller tripped with {status}, after {len(y)} ticks.")
    scored = np.s_[: min(len(y), plan.ticks), plan.tracked_outputs]
    print(f"Largest error at the samples: {np.abs(simulated.r[scored] - y[scored]).max():.3e}")
    print(
        f"Largest distance from the simulation: {np.abs(simulated.y[scored] - y[scored]).max():.3e}"
    )
    print(
        f"Instructions per tick: {instructions.mean():.0f} on average, {instructions.max():.0f} at most"
    )


if __name__ == "__main__":
    main()
