"""Appends a run to its recording as it goes."""

import json
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from forerun.errors import InputError
from forerun.plan import Plan
from forerun.recording.container import create
from forerun.recording.plan_store import write_plan
from forerun.recording.samples import SIGNALS, Samples

_FLUSH_SECONDS = 0.15
_CHUNK_ROWS = 4096
# HDF5 cannot close a file whole once a write has failed, so writing stops with this much to spare.
_RESERVE_BYTES = 256 * 1024


class RecordingFailed(Exception):
    """No more samples can be written. The file keeps those before."""


class Recorder:
    """Writes one recording. What it has flushed can be read even if the process is killed."""

    def __init__(self, path: Path, plan: Plan, host: dict[str, Any], overwrite: bool) -> None:
        self.path = path
        widths = {"r": plan.outputs, "y": plan.outputs, "measured": plan.driver.measured}
        widths |= dict.fromkeys(("u", "u_ff", "u_fb"), plan.inputs)
        self._row_bytes = 8 * (3 + sum(widths.values()))
        self._pending: list[Samples] = []
        self._flushed_at = time.monotonic()
        self._rows = 0
        if path.parent.is_dir() and _room(path.parent, 0) < self._needed(0) + _RESERVE_BYTES:
            raise InputError(f"{path}: there is no room for a recording. Free some space.")
        self._file = create(path, "recording", overwrite)
        write_plan(self._file, plan)
        self._file["host"] = json.dumps(host)
        self._events = self._file.create_dataset(
            "events", (0,), h5py.string_dtype(), maxshape=(None,), chunks=(64,)
        )
        self._signals = {
            name: self._create_signal(name, (widths[name],) if name in widths else ())
            for name in SIGNALS
            if widths.get(name) != 0
        }
        self._file.flush()

    def _create_signal(self, name: str, row: tuple[int, ...]) -> h5py.Dataset:
        return self._file.create_dataset(
            f"signals/{name}",
            (0, *row),
            np.int64 if name == "tick" else np.float64,
            maxshape=(None, *row),
            chunks=(_CHUNK_ROWS, *row),
            # Rows are only ever appended, so a cache of old chunks would be memory for nothing.
            rdcc_nbytes=2 * _CHUNK_ROWS * 8 * max(row, default=1),
        )

    def append(self, samples: Samples) -> None:
        """Take rows, and write them if it is time to. An empty batch keeps that clock going."""
        if len(samples):
            self._pending.append(samples)
        waiting = sum(map(len, self._pending))
        if waiting >= _CHUNK_ROWS or time.monotonic() - self._flushed_at >= _FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        self._flushed_at = time.monotonic()
        if not self._pending:
            return
        samples, self._pending = Samples.join(self._pending), []
        try:
            if _room(self.path.parent, self._file.id.get_filesize()) < self._needed(len(samples)):
                raise RecordingFailed(f"The disk is full: {self.path} ends before the run does.")
            for name, dataset in self._signals.items():
                dataset.resize(self._rows + len(samples), axis=0)
                dataset[self._rows :] = getattr(samples, name)
            self._file.flush()
        except (OSError, RuntimeError) as error:
            raise RecordingFailed(f"{self.path} could not be written: {error}") from error
        self._rows += len(samples)

    def _needed(self, rows: int) -> int:
        return (rows + _CHUNK_ROWS) * self._row_bytes + _RESERVE_BYTES

    def event(self, event: dict[str, Any]) -> None:
        try:
            self._events.resize(len(self._events) + 1, axis=0)
            self._events[-1] = json.dumps(event)
            self._file.flush()
        except (OSError, RuntimeError) as error:
            raise RecordingFailed(f"{self.path} could not be written: {error}") from error

    def summarise(self, summary: dict[str, Any]) -> None:
        """Keep what the command reported, if the disk allows."""
        with suppress(OSError, RuntimeError):
            self._file["summary"] = json.dumps(summary)

    def close(self) -> None:
        """Finish the file, as far as the disk allows. Call `flush` first to learn of a failure."""
        with suppress(RecordingFailed):
            self.flush()
        with suppress(OSError, RuntimeError):
            self._file.close()


def _room(folder: Path, file_size: int) -> float:
    """Bytes by which a file can still grow."""
    free: float = shutil.disk_usage(folder).free
    if sys.platform != "win32":
        import resource

        limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
        if limit != resource.RLIM_INFINITY:
            free = min(free, limit - file_size)
    return free
