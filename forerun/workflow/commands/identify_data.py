"""What `identify` can be given: a recording, a table or arrays."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.errors import InputError, naming
from forerun.files.columns import DataTable
from forerun.files.headings import si_factor
from forerun.files.responses import choose_columns
from forerun.files.sampling import even_period
from forerun.files.tables import read_table
from forerun.offline_design.identification.domains import Measured
from forerun.offline_design.identification.estimation import LEAST_SAMPLES
from forerun.offline_design.identification.recorded import recorded_series
from forerun.offline_design.identification.regular import Timed, common_grid, held_on, read_on
from forerun.offline_design.identification.response import Response
from forerun.offline_design.identification.series import Series
from forerun.offline_design.identification.time_domain.procedure import without_inputs
from forerun.plan import Plan
from forerun.plant import MAX_CHANNELS
from forerun.recording.container import is_hdf5
from forerun.recording.reader import Recording
from forerun.recording.samples import Samples
from forerun.units import with_unit
from forerun.workflow.commands.identify_channels import (
    Column,
    Columns,
    channels,
    listed,
    table_columns,
)

_ARRAYS = (
    "give a file, a recording, (u, y), (u, y, instrument), (hertz, complex response) or "
    "(hertz, complex response, deviation)."
)


@dataclass(frozen=True)
class ReadOptions:
    """How to read a source. The period is in seconds, and the band in Hz."""

    u: Columns
    y: Columns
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
    data: Measured
    unit: str = ""
    notes: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()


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
    moved = tape.samples.any(axis=0) if tape else np.ptp(samples.u, axis=0) > 0
    driven = np.flatnonzero(moved).tolist()
    u = channels(reading.u, "u", plan.input_names, driven)
    y = channels(reading.y, "y", plan.output_names, list(range(plan.outputs)) * (len(u) > 1))
    series, notes = recorded_series(plan, samples, u, y), []
    others = [index for index in driven if index not in u]
    if tape and others and len(driven) > 1:
        whole = recorded_series(plan, samples, u + others, y)
        series = replace(series, y=without_inputs(whole, len(u)).reshape(series.y.shape))
        notes.append("Other inputs were excited too. Their effect was fitted, and taken out.")
    elif np.ptp(np.delete(samples.u, u, axis=1), axis=0).any():
        notes.append("Other inputs moved too. What they did in answer to this one is in the model.")
    if series.instrument is None and samples.u_fb[:, u].any():
        raise InputError(
            "only feedback drove this input, so it shows nothing of the plant. "
            "Add an [excitation] table to the experiment, and run it again."
        )
    if tape and u[0] in driven and series.is_scalar and not series.cycle:
        notes.append(
            "The run has fewer than two periods of the excitation after its fade-in. "
            "A [loop] duration of six periods or more gives a far better model."
        )
    unit = _ratio(plan.output_units[y[0]], plan.input_units[u[0]])
    inputs, outputs = [plan.input_names[i] for i in u], [plan.output_names[i] for i in y]
    return _from_series(series, unit, notes, inputs, outputs)


def _from_table(table: DataTable, reading: ReadOptions) -> Measurement:
    if reading.frf or (reading.u is None and reading.y is None and _holds_a_response(table)):
        try:
            hertz, value = table.frequency_response(reading.frf)
        except InputError as error:
            raise InputError(f"{error}\nThe columns are named with --frf.") from None
        with naming(table.source):
            return _from_response(hertz, value, np.zeros(len(hertz)), reading)
    inputs, outputs, guess = table_columns(table, reading.u, reading.y, reading.instrument)
    driving = inputs + [table.index(each) for each in listed(reading.instrument)]
    notes = [guess, "" if reading.period else table.passed_over(driving + outputs)]
    period, u, y = _evenly(table, driving, outputs, reading, notes)
    units = [table.units[inputs[0]], table.units[outputs[0]]]
    unit = _ratio(units[1], units[0]) if all(si_factor(each) == 1 for each in units) else ""
    instrument = list(u.T[len(inputs) :])
    series = _series(u[:, : len(inputs)], y, instrument, replace(reading, period=period), notes)
    names = ([table.names[i] or f"column {i + 1}" for i in each] for each in (inputs, outputs))
    with naming(table.source):
        return _from_series(series, unit, notes, *names)


def _evenly(
    table: DataTable, inputs: list[int], outputs: list[int], reading: ReadOptions, notes: list[str]
) -> tuple[float | None, Floats, Floats]:
    """The period, and the two sets of columns at that period."""
    if reading.period and table.time_column() is not None:
        notes.append("--period was used in place of the file's own times.")
    period = reading.period or table.period()
    if period or (table.time_column() is None and not table.own_times):
        # As text, a number could pass for a name.
        numbers: list[list[Any]] = [[index + 1 for index in each] for each in (inputs, outputs)]
        return period, table.signals(numbers[0]), table.signals(numbers[1])

    def timed(index: int) -> Timed:
        times, values = table.timed(index)
        if times is None:
            raise InputError(f"{table.source}: column {table.label(index)} has no times. Add them.")
        return times, values

    us, ys = (list(map(timed, each)) for each in (inputs, outputs))
    with naming(table.source):
        grid = common_grid(ys, us)
    period = float(grid[1] - grid[0])
    resampled = f"resampled at {with_unit(period, 's', 4)}"
    for times in {times.tobytes(): times for times, _ in (*us, *ys)}.values():
        steps = np.diff(times)
        if not even_period(times):
            notes.append(
                f"The time stamps are uneven, with steps from {with_unit(steps.min(), 's')} to "
                f"{with_unit(steps.max(), 's')}. The data were {resampled}."
            )
        elif abs(steps.mean() / period - 1) > 1e-6:
            notes.append(f"A signal at {with_unit(steps.mean(), 's')} was {resampled}.")
    u = [held_on(grid, each) if reading.hold else np.interp(grid, *each) for each in us]
    return period, np.column_stack(u), np.column_stack([read_on(grid, each) for each in ys])


def _holds_a_response(table: DataTable) -> bool:
    if table.names[0].lower().startswith(("f_", "freq")) or table.units[0].lower().endswith("hz"):
        return True
    try:
        return bool(choose_columns(table.names, table.units, table.values))
    except InputError:
        return False


def _from_arrays(source: Any, reading: ReadOptions) -> Measurement:
    reading.refuse("a set of arrays", "frf", "u", "y", "instrument")
    try:
        arrays = [np.squeeze(np.asarray(each)) + 0.0 for each in source]
    except (TypeError, ValueError):
        raise InputError(_ARRAYS) from None
    if len(arrays) not in (2, 3) or any(map(np.iscomplexobj, [arrays[0], *arrays[2:]])):
        raise InputError(_ARRAYS)
    first, second, *third = arrays
    is_response = np.iscomplexobj(second)
    most = [1] * 3 if is_response else [2, 2, 1]
    if any(
        not 1 <= each.ndim <= dimensions
        or len(each) != len(first)
        or each.size > MAX_CHANNELS * len(each)
        for each, dimensions in zip(arrays, most, strict=False)
    ):
        shapes = ", ".join(str(each.shape) for each in arrays)
        raise InputError(
            f"the arrays have shapes {shapes}. Give signals of one length; several inputs or "
            "outputs as columns."
        )
    if (
        not all(np.isfinite(each).all() for each in (first, *third))
        or (~np.isfinite(second) if is_response else np.isinf(second)).any()
    ):
        raise InputError("the arrays must be finite. Only y may have NaN, for a missing reading.")
    if not is_response:
        notes: list[str] = []
        return _from_series(_series(first, second, third, reading, notes), "", notes)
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
    return Measurement(response)


def _series(
    u: Floats, y: Floats, instrument: list[Floats], reading: ReadOptions, notes: list[str]
) -> Series:
    if reading.period is None:
        notes.append(
            "No sample time is known, so it is taken as 1 s: frequencies are in cycles a sample. "
            "Give --period to have them in Hz."
        )
    shape = (len(u),) if u.size == y.size == len(u) else (len(u), -1)
    drive = next(iter(instrument), None)
    return Series(u.reshape(shape), y.reshape(shape), reading.period or 1.0, drive, reading.hold)


def _from_series(
    series: Series,
    unit: str,
    notes: list[str],
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
) -> Measurement:
    _require_samples(len(series) - series.gaps)
    if series.gaps > len(series) / 2:
        raise InputError(f"{series.gaps} of {len(series)} readings are missing. Measure again.")
    # A step test may have been recorded from the very step on.
    is_one_step = series.is_scalar and series.instrument is None and (series.u != series.idle).all()
    for kind, signals in (("output", series.y), ("input", series.u), ("instrument", series.drive)):
        still = np.atleast_1d(np.nanmin(signals, axis=0) == np.nanmax(signals, axis=0))
        if still.any() and not (is_one_step and kind != "output"):
            name = f"the {kind}" if len(still) == 1 else f"{kind} {still.argmax() + 1}"
            raise InputError(
                f"{name} never changes. Check its channel, excite the plant, and include "
                "the samples from before any step."
            )
    if series.u.ndim == 2:
        _require_independent(series.u)
    if series.gaps:
        notes.append(f"{series.gaps} of {len(series)} readings were missing, and were bridged.")
    return Measurement(series, unit, tuple(filter(None, notes)), tuple(inputs), tuple(outputs))


def _require_independent(u: Floats) -> None:
    changes = np.diff(u, axis=0)
    if np.linalg.svd(changes / np.linalg.norm(changes, axis=0), compute_uv=False)[-1] < 1e-4:
        raise InputError(
            "the inputs move together, so the data cannot tell their effects apart. Step them at "
            "different times, or give [excitation] input = [1, 2]; or name one with --u."
        )


def _require_samples(count: int) -> None:
    if count < LEAST_SAMPLES:
        raise InputError(
            f"it has {count} samples, and {LEAST_SAMPLES} are the least. Measure for longer."
        )


def _ratio(above: str, below: str) -> str:
    return f"{above}/{below}" if above and below else ""
