"""Tables from NI TDMS files, and from the named vectors of .mat and .npz files."""

import math
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from forerun.errors import InputError
from forerun.files.assembly import Vector, joined, real_vectors, table_of
from forerun.files.columns import MAX_TABLE_BYTES, DataTable, TimeBase, check_table_size
from forerun.files.headings import is_time, seconds_in, split_heading
from forerun.files.text import check_file
from forerun.files.variables import Cell, Unreadable, decoding, members, read_variables

_PERIOD_NAMES = ("dt", "ts", "period", "tinterval")
_RATE_NAMES = ("fs", "rate", "sample_rate")


def read_tdms_table(path: Path) -> DataTable:
    """Every numeric channel, named "group/channel" where the channel's name is not enough."""
    from nptdms import TdmsFile

    check_file(path, MAX_TABLE_BYTES)
    with decoding(path, "a TDMS file"), path.open("rb") as stream, TdmsFile.open(stream) as file:
        if file.file_status.incomplete_final_segment:
            raise InputError("ends in the middle of its data. Copy it again once it is closed.")
        channels = [channel for group in file.groups() for channel in group.channels()]
        channels = [channel for channel in channels if len(channel) and channel.dtype.kind != "O"]
        if sum(map(len, channels)) > MAX_TABLE_BYTES // 8:
            raise InputError(f"has over {MAX_TABLE_BYTES // 8} samples. Save only what is needed.")
        names = [channel.name for channel in channels]
        clocks = [_waveform_clock(channel.properties) for channel in channels]
        stamped = {channel.group_name for channel in channels if _holds_times(channel)}
        apart = len(stamped) > 1 or len(set(map(len, channels))) > 1
        # A channel without a clock shares the file's, if there is only one.
        only = next(filter(None, clocks), None) if len(set(clocks) - {None}) == 1 else None
        bases: dict[tuple[str, TimeBase | None], list[Vector]] = {}
        for channel, clock in zip(channels, clocks, strict=True):
            group = channel.group_name if apart and channel.group_name in stamped else ""
            columns = bases.setdefault((group, None if group else clock or only), [])
            repeats = names.count(channel.name) > 1 and not (group and _holds_times(channel))
            prefix = f"{channel.group_name}/" if repeats else ""
            name, unit = split_heading(channel.name)
            values, unit = channel[:], str(channel.properties.get("unit_string") or unit)
            if values.dtype.kind == "M":
                name, unit, values = "time", "s", (values - values[0]) / np.timedelta64(1, "s")
            columns += real_vectors(prefix + name, unit, values)
    return joined(path, [(group, table_of(path, c, clock)) for (group, clock), c in bases.items()])


def _holds_times(channel: Any) -> bool:
    return channel.dtype.kind == "M" or is_time(*split_heading(channel.name))


def read_variable_table(path: Path) -> DataTable:
    """The vectors and matrices of a file, or of its structs; a scalar dt or fs gives the period."""
    saved = read_variables(path, MAX_TABLE_BYTES)
    if logs := [part for pair in members(saved) for part in _logged(path, *pair)]:
        # A saved workspace may hold vectors beside its logs, of which tout alone is no signal.
        plain = [k for k, v in saved.items() if _is_numeric(v) and v.size >= len(logs[0][1].values)]
        if all(is_time(*split_heading(name)) for name in plain):
            return joined(path, logs)
    return _plain_table(path, saved)


def _plain_table(path: Path, saved: dict[str, Any]) -> DataTable:
    variables: dict[str, Any] = {}
    for name, value in saved.items():
        for key, member in value.items() if isinstance(value, dict) else [(name, value)]:
            variables[f"{name}.{key}" if key in variables else key] = member
    arrays = {name: np.squeeze(value) for name, value in variables.items() if _is_numeric(value)}
    series = {name: array for name, array in arrays.items() if array.ndim in (1, 2)}
    objects = [value.kind for _, value in members(saved) if isinstance(value, Unreadable)]
    if objects and not series:
        raise InputError(
            f"{path}: holds a {objects[0]} object, which cannot be read safely. Save plain "
            "vectors, as in save('data.mat', 't', 'u', 'y') or numpy.savez(path, t=t, u=u, y=y)."
        )
    rows = max((max(array.shape) for array in series.values()), default=0)
    columns: list[Vector] = []
    # Shorter arrays are settings saved beside the data, unless they are nearly as long.
    for heading, array in series.items():
        if 2 * max(array.shape) > rows:
            matrix = array.reshape(len(array), -1) if len(array) == max(array.shape) else array.T
            check_table_size(path, *matrix.shape)
            name, unit = split_heading(heading)
            for number, values in enumerate(matrix.T, start=1):
                numbered = "" if len(series) == 1 else f"{name}{number}"
                columns += real_vectors(name if array.ndim == 1 else numbered, unit, values)
    return table_of(path, columns, _scalar_clock(path, arrays))


def _logged(path: Path, name: str, log: Any) -> Iterator[tuple[str, DataTable]]:
    """A table for each raster of a ControlDesk recording, or for a Simulink structure with time."""
    if not isinstance(log, dict):
        return
    for axis in _structs(log.get("X"), "Data"):
        raster = _text(axis, "Raster")
        traces = [
            each for each in _structs(log.get("Y"), "Data") if _text(each, "Raster") == raster
        ]
        columns = [("time", _text(axis, "Unit"), axis["Data"])]
        columns += [(_text(each, "Name"), _text(each, "Unit"), each["Data"]) for each in traces]
        yield f"{name} {raster}".strip(), table_of(path, _flattened(columns), None)
    if _structs(log, "time") and (signals := _structs(log.get("signals"), "values")):
        columns = [(_text(each, "label") or name, "", each["values"]) for each in signals]
        yield name, table_of(path, _flattened([("time", "", log["time"]), *columns]), None)


def _structs(value: Any, key: str) -> list[dict[str, Any]]:
    """Of a struct or an array of them, those that have numbers under `key`."""
    items = [item for row in value.rows for item in row] if isinstance(value, Cell) else [value]
    if isinstance(value, dict) and isinstance(value.get(key), Cell):
        # Version 7.3 stores an array of structs as a struct of arrays.
        fields = {k: list(chain(*v.rows)) for k, v in value.items() if isinstance(v, Cell)}
        items = [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=False)]
    return [item for item in items if isinstance(item, dict) and _is_numeric(item.get(key))]


def _text(struct: dict[str, Any], key: str) -> str:
    return struct[key] if isinstance(struct.get(key), str) else ""


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.size > 0


def _flattened(columns: list[Vector]) -> list[Vector]:
    """A signal of several channels becomes name1, name2 and so on."""
    vectors = []
    for name, unit, values in columns:
        array = np.atleast_1d(np.squeeze(values))
        rows = np.moveaxis(array, int(np.argmax(array.shape)), -1).reshape(-1, max(array.shape))
        for number, row in enumerate(rows, start=1):
            vectors += real_vectors(f"{name}{number}" if len(rows) > 1 else name, unit, row)
    return vectors


def _waveform_clock(properties: dict[str, Any]) -> TimeBase | None:
    seconds = seconds_in(str(properties.get("wf_xunit_string") or "s"))
    increment = float(properties.get("wf_increment", 0))
    if not seconds or not 0 < increment < math.inf:
        return None
    return TimeBase(float(properties.get("wf_start_offset", 0)) * seconds, increment * seconds)


def _scalar_clock(path: Path, arrays: dict[str, Any]) -> TimeBase | None:
    for name, array in arrays.items():
        if array.ndim == 0 and name.lower() in _PERIOD_NAMES + _RATE_NAMES:
            if array.imag or not 0 < array.real < math.inf:
                raise InputError(f"{path}: {name} must be a number above 0, not {array}.")
            value = float(array.real)
            return TimeBase(0.0, value if name.lower() in _PERIOD_NAMES else 1 / value)
    return None
