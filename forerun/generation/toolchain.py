"""Builds a controller with the compilers that are at hand, to run it and to measure it."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import numpy as np

from forerun.arrays import Floats, Integers
from forerun.errors import ForerunError, InputError

_CROSS_COMPILER = "arm-none-eabi-gcc"
_CORTEX_M7 = ("-mcpu=cortex-m7", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv5-d16")


@dataclass(frozen=True)
class Footprint:
    """Bytes of the controller alone, without the C library, built with -O2 for `processor`."""

    processor: str
    flash: int
    ram: int


def host_compiler() -> list[str] | None:
    """The command in CC, or else the first of the usual ones."""
    if chosen := shlex.split(os.environ.get("CC", ""), posix=os.name == "posix"):
        if not shutil.which(chosen[0]):
            raise InputError(f"CC names the compiler {chosen[0]}, which is not installed.")
        return chosen
    return next(([name] for name in ("cc", "gcc", "clang") if shutil.which(name)), None)


def harness(name: str) -> str:
    return (resources.files(__package__) / "templates" / name).read_text("utf-8")


def _run(command: Sequence[str | Path], folder: Path) -> str:
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    except OSError as error:  # such as a program that a cross compiler made
        raise ForerunError(
            f"{Path(command[0]).name} cannot run: {error.strerror}. CC must name a compiler for "
            "this computer."
        ) from None
    if done.returncode:
        raise ForerunError(f"{Path(command[0]).name} failed: {done.stderr.strip()[-2000:]}")
    return done.stdout


class Build:
    """A controller in `folder`, to be compiled for this computer."""

    def __init__(self, sources: Mapping[str, str], folder: Path, compiler: Sequence[str]) -> None:
        self._folder, self._compiler = folder, compiler
        folder.mkdir(exist_ok=True)
        for name, text in sources.items():
            (folder / name).write_text(text, "utf-8")

    def _compile(self, source: str, result: str, *flags: str) -> Path:
        (self._folder / "main.c").write_text(source, "utf-8")
        files = ("main.c", "-o", result, "-lm")
        _run([*self._compiler, "-std=c99", "-O2", *flags, *files], self._folder)
        return self._folder / result

    def replay(self, readings: Floats) -> tuple[Floats, Integers]:
        """The input and the status for each row of readings, from the first tick."""
        np.asarray(readings, float).tofile(self._folder / "readings")
        program = self._compile(harness("replay.c"), "replay.exe")
        _run([program, "readings", "results"], self._folder)
        rows = np.fromfile(self._folder / "results").reshape(len(readings), -1)
        return rows[:, :-1], rows[:, -1].astype(np.int64)

    def library(self, source: str, *flags: str) -> Path:
        """The shared library of a `source` that includes the controller."""
        return self._compile(source, "library.so", "-shared", "-fPIC", *flags)

    def footprint(self) -> Footprint | None:
        """For a Cortex-M7 if its compiler is here. None without the program `size`."""
        processor, compiler, size = "this computer", [*self._compiler], "size"
        if shutil.which(_CROSS_COMPILER):
            processor, compiler = "a Cortex-M7", [_CROSS_COMPILER, *_CORTEX_M7]
            size = "arm-none-eabi-size"
        if not shutil.which(size):
            return None
        (self._folder / "one.c").write_text('#include "controller.c"\nforerun_state one = {0};\n')
        _run([*compiler, "-std=c99", "-O2", "-fstack-usage", "-c", "one.c"], self._folder)
        code, data, zeros = map(
            int, _run([size, "one.o"], self._folder).splitlines()[1].split()[:3]
        )
        # Nothing recurs, so the sum of all frames bounds the stack.
        frames = (self._folder / "one.su").read_text("utf-8").splitlines()
        stack = sum(int(line.split("\t")[1]) for line in frames)
        return Footprint(processor, code + data, zeros + stack)
