"""What `identify` can be given: a recording, a table or arrays."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.errors import InputError, did_you_mean, naming
from forerun.files.columns import DataTable
from forerun.files.headings import si_factor
from forerun.files.responses import choose_columns
from forerun.files.tables import read_table
from forerun.offline_design.identification.estimation import (
    LEAST_SAMPLES,
    Data,
    estimate,
    steady_part,
)
from forerun.offline_design.identification.periodic import find_cycle
from forerun.offline_design.identification.recorded import recorded_series
from forerun.offline_design.identification.response import Response
from forerun.offline_design.identification.series import Series
from forerun.plan import Plan
from forerun.recording.container import is_hdf5
from forerun.recording.reader import Recording
from forerun.recording.samples import Samples

Column = str | int | None

_ARRAYS = (
    "give a file, a recording, (u, y), (u, y, instrument), (hertz, complex response) or "
    "(hertz, complex response, deviation)."
)


@dataclass(frozen=True)
class ReadOptions:
    """How to read a source. The period is in seconds, and the band in Hz."""

    u: Column
    y: Column
    instrument: Column
    frf: Sequence[str] | None
    period: float | None
    hold: bool
    band: tuple[float, float]
    decimal: str | None = None

    def refuse(self, kind: str, *options: str) -> None:
        for option in options:
            if getattr(self, option) is not None:
                raise InputError(f"it is {kind}, so --{option} does not apply. Leave it out.")


class Measurement(NamedTuple):
    data: Data
    unit: str = ""
    notes: tuple[str, ...] = ()
    first: tuple[float, float] = (0.0, 0.0)  # of a time series: its input and output


def read_measurement(source: Any, reading: ReadOptions) -> Measurement:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if path.suffix.lower() == ".mat" or not is_hdf5(path):
            return _from_table(read_table(path, decimal=reading.decimal), reading)
        source = Recording(path)
        with naming(path):
            return _from_run(source.plan, source.signals, reading)
    if isinstance(getattr(source, "plan", None), Plan):
        return _from_run(source.plan, source.signals, reading)
    return _from_arrays(source, reading)


def _from_run(plan: Plan, samples: Samples, reading: ReadOptions) -> Measurement:
    reading.refuse("a recording", "frf", "period", "instrument")
    if not reading.hold:
        raise InputError("a recording's input is always held. Leave --no-hold out.")
    samples = samples[plan.scored(samples.tick)]
    _require_samples(len(samples))
    tape = plan.excitation
    excited = int(tape.samples.any(axis=0).argmax()) if tape else None
    u = _channel(reading.u, "u", plan.input_names, excited)
    y = _channel(reading.y, "y", plan.output_names, None)
    series, notes = recorded_series(plan, samples, u, y), []
    if np.ptp(np.delete(samples.u, u, axis=1), axis=0).any():
        notes.append("Other inputs moved too. What they did in answer to this one is in the model.")
    if series.instrument is None and samples.u_fb[:, u].any():
        raise InputError(
            "only feedback drove this input, so it shows nothing of the plant. "
            "Add an [excitation] table to the experiment, and run it again."
        )
    if u == excited and not series.cycle:
        notes.append(
            "The run has fewer than two periods of the excitation after its fade-in. "
            "A [loop] duration of six periods or more gives a far better model."
        )
    unit = _ratio(plan.output_units[y], plan.input_units[u])
    measurement = _from_series(series, reading, unit, notes)
    return measurement._replace(first=_first(samples.u[:, u], samples.y[:, y]))


def _channel(choice: Column, letter: str, names: Sequence[str], default: int | None) -> int:
    if choice is None and (len(names) == 1 or default is not None):
        return int(default or 0)
    for index, name in enumerate(names):
        if str(choice).lower() in (name.lower(), f"{index + 1}", f"{letter}{index + 1}"):
            return index
    if len(names) == 1 and choice == letter:
        return 0
    cause = (
        f"it has {len(names)} channels of {letter}"
        if choice is None
        else f'no channel is "{choice}"'
    )
    raise InputError(
        f"{cause}. Give --{letter} a number from 1 to {len(names)}, or a name. "
        + did_you_mean(str(choice or ""), names)
    )


def _from_table(table: DataTable, reading: ReadOptions) -> Measurement:
    if reading.frf or (reading.u is None and reading.y is None and _holds_a_response(table)):
        try:
            hertz, value = table.frequency_response(reading.frf)
        except InputError as error:
            raise InputError(f"{error}\nThe columns are named with --frf.") from None
        with naming(table.source):
            return _from_response(hertz, value, np.zeros(len(hertz)), reading)
    notes = []
    columns = _pair(table, reading)
    if reading.instrument is not None:
        columns.append(table.index(reading.instrument))
    numbers: list[Any] = [index + 1 for index in columns]  # as text, one could pass for a name
    u, y, *instrument = table.signals(numbers).T
    period = reading.period or table.period()
    if reading.period and table.time_column() is not None:
        notes.append("--period was used in place of the file's own times.")
    units = [table.units[index] for index in columns[:2]]
    unit = _ratio(units[1], units[0]) if all(si_factor(each) == 1 for each in units) else ""
    with naming(table.source):
        return _from_signals(u, y, instrument, replace(reading, period=period), unit, notes)


def _holds_a_response(table: DataTable) -> bool:
    if table.names[0].lower().startswith(("f_", "freq")) or table.units[0].lower().endswith("hz"):
        return True
    try:
        return bool(choose_columns(table.names, table.units, table.values))
    except InputError:
        return False


def _pair(table: DataTable, reading: ReadOptions) -> list[int]:
    """Those named; else the columns called u and y; else the only two, the input first."""
    named = [None if choice is None else table.index(choice) for choice in (reading.u, reading.y)]
    taken = {*named, None if reading.instrument is None else table.index(reading.instrument)}
    others = [index for index in table.signal_columns() if index not in taken]
    for place, words in enumerate((("u", "input"), ("y", "output"))):
        found = [index for index in others if table.names[index].lower() in words]
        if named[place] is None and len(found) == 1:
            named[place] = found[0]
            others.remove(found[0])
    if named.count(None) not in (0, len(others)):
        listed = ", ".join(name or str(i + 1) for i, name in enumerate(table.names))
        raise InputError(
            f"{table.source}: its columns are {listed}. Name the input and the output with --u "
            "and --y, or a frequency response's with --frf F,RE,IM."
        )
    columns = [others.pop(0) if index is None else index for index in named]
    if columns[0] == columns[1]:
        raise InputError(f"{table.source}: --u and --y name the same column. Change one.")
    return columns


def _from_arrays(source: Any, reading: ReadOptions) -> Measurement:
    reading.refuse("a set of arrays", "frf", "u", "y", "instrument")
    try:
        arrays = [np.squeeze(np.asarray(each)) + 0.0 for each in source]
    except (TypeError, ValueError):
        raise InputError(_ARRAYS) from None
    if len(arrays) not in (2, 3) or any(map(np.iscomplexobj, [arrays[0], *arrays[2:]])):
        raise InputError(_ARRAYS)
    if any(each.ndim != 1 or len(each) != arrays[0].size for each in arrays):
        shapes = ", ".join(str(each.shape) for each in arrays)
        raise InputError(f"the arrays have shapes {shapes}. Give single signals of one length.")
    first, second, *third = arrays
    is_response = np.iscomplexobj(second)
    if (
        not all(np.isfinite(each).all() for each in (first, *third))
        or (~np.isfinite(second) if is_response else np.isinf(second)).any()
    ):
        raise InputError("the arrays must be finite. Only y may have NaN, for a missing reading.")
    if not is_response:
        return _from_signals(first, second, third, reading, "", [])
    hertz, rows = np.unique(first, return_index=True)
    deviation = third[0][rows] if third else np.zeros(len(rows))
    if len(hertz) < len(first) or (hertz < 0).any() or (deviation < 0).any():
        raise InputError("frequencies must differ, and neither they nor deviations be negative.")
    return _from_response(hertz, second[rows], deviation, reading)


def _from_response(
    hertz: Floats, value: Complexes, deviation: Floats, reading: ReadOptions
) -> Measurement:
    reading.refuse("a frequency response", "u", "y", "instrument")
    hold = (reading.period or 0.0) * reading.hold
    response = Response(hertz, value, deviation, hold)[(hertz > 0) & (value != 0)]
    response = response.within(*reading.band)
    if (response.frequency * hold > 0.5 + 1e-9).any():
        raise InputError("it has frequencies above half the rate of --period. Narrow --band.")
    return Measurement(Data(response))


def _from_signals(
    u: Floats,
    y: Floats,
    instrument: list[Floats],
    reading: ReadOptions,
    unit: str,
    notes: list[str],
) -> Measurement:
    if reading.period is None:
        notes.append(
            "No sample time is known, so it is taken as 1 s: frequencies are in cycles a sample. "
            "Give --period to have them in Hz."
        )
    series = Series(u, y, reading.period or 1.0, next(iter(instrument), None), reading.hold)
    return _from_series(series, reading, unit, notes)


def _from_series(series: Series, reading: ReadOptions, unit: str, notes: list[str]) -> Measurement:
    _require_samples(len(series) - series.gaps)
    if series.gaps > len(series) / 2:
        raise InputError(f"{series.gaps} of {len(series)} readings are missing. Measure again.")
    for name, signal in (("input", series.u), ("output", series.y), ("instrument", series.drive)):
        if np.nanmin(signal) == np.nanmax(signal):
            raise InputError(
                f"the {name} never changes. Check its channel, excite the plant, and include "
                "the samples from before any step."
            )
    if not series.cycle:
        series = replace(series, cycle=find_cycle(series.drive))
    first, series = _first(series.u, series.y), steady_part(series)
    if series.gaps:
        notes.append(f"{series.gaps} of {len(series)} readings were missing, and were bridged.")
    return Measurement(estimate(series, reading.band), unit, tuple(notes), first)


def _first(u: Floats, y: Floats) -> tuple[float, float]:
    """The output is the mean of the readings until the input first changes, or of a few."""
    readings = y[np.isfinite(y)][: min(int((u != u[0]).argmax()), 10)]
    return float(u[0]), float(readings.mean())


def _require_samples(count: int) -> None:
    if count < LEAST_SAMPLES:
        raise InputError(
            f"it has {count} samples, and {LEAST_SAMPLES} are the least. Measure for longer."
        )


def _ratio(above: str, below: str) -> str:
    return f"{above}/{below}" if above and below else ""
