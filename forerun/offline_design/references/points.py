"""The times and values of steps and samples, from the experiment or from a file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from forerun.arrays import Floats
from forerun.errors import InputError
from forerun.files.tables import read_table
from forerun.schema.base import per_channel
from forerun.schema.reference import File, Known, SampleList, Steps
from forerun.waveform import SNAP


@dataclass(frozen=True)
class Waypoints:
    """Rows of `values` at rising `times`, which repeat every `cycle` seconds unless that is 0."""

    times: Floats
    values: Floats
    cycle: float


def read_points(table: Known, rest: Floats, period: float | None) -> Waypoints:
    """As deviations from `rest`. `period` is the interval of samples that give none."""
    channels = len(rest)
    times: Floats | None = None
    if isinstance(table, File):
        times, values = _read_file(table, rest)
    elif isinstance(table, Steps):
        times = np.array(table.times)
        values = np.array([per_channel(level, channels, "levels") for level in table.levels])
    elif isinstance(table, SampleList):
        values = np.array([per_channel(value, channels, "values") for value in table.values])
    values = values - rest
    if times is None:
        interval = getattr(table, "interval", None) or period
        if interval is None:
            raise InputError('these samples have no times. Give an interval, such as "1 ms".')
        times = np.arange(len(values)) * interval
    if len(times) > 1 and np.diff(times).min() <= 10 * SNAP:
        raise InputError("two of its times are less than a nanosecond apart. Remove one.")
    return _cyclic(table, times, values) if table.repeat else Waypoints(times, values, 0.0)


def _read_file(table: File, rest: Floats) -> tuple[Floats | None, Floats]:
    channels = len(rest)
    read = read_table(Path(table.file), decimal=table.decimal)
    times, values = read.series(table.columns)
    if values.shape[1] != channels:
        raise InputError(
            f"{table.file}: has {values.shape[1]} signal(s), but {channels} are needed. Choose a "
            'column for each, such as columns = ["r"].'
        )
    if times is None and not table.interval:
        read.warn_of_unused_time(table.columns)
    if times is None or (table.interval and read.scope_axis is not None):
        return None, values
    if table.interval:
        raise InputError(f"{table.file}: has times of its own. Remove interval.")
    early = times + table.start < -SNAP
    if (values[early] != rest).any() or early.all():
        raise InputError(
            f"{table.file}: begins at t = {times[0]:g} s, but a reference rests before t = 0. "
            f"Set start = {-times[0]:.12g}."
        )
    return times[~early], values[~early]


def _cyclic(table: Known, times: Floats, values: Floats) -> Waypoints:
    span = times[-1] - times[0]
    cycle = table.cycle_time or span * len(times) / max(len(times) - 1, 1)
    if abs(cycle - span) <= 10 * SNAP and span:
        if np.abs(values[-1] - values[0]).max() > 1e-6 * np.abs(values).max():
            raise InputError(
                "its last value falls on the first of the next round, and differs from it. "
                "Remove it, or raise cycle_time."
            )
        return Waypoints(times[:-1], values[:-1], cycle)
    if cycle <= span:
        raise InputError(f"needs a cycle_time above the {span:g} s that its values span.")
    return Waypoints(times, values, cycle)
