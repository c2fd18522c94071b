"""Plays the user's own input file, one row for each tick, exactly as it is written."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

import numpy as np

from forerun.arrays import Floats
from forerun.errors import DesignError, InputError, naming
from forerun.files.learned_for import read_learned_for
from forerun.files.tables import read_table
from forerun.offline_design.methods.interface import Design, Problem
from forerun.offline_design.tapes import MAX_TAPE_TICKS
from forerun.plan import Tape, TapePlayer
from forerun.schema.base import FilePath, Instant, PositiveTime, Table, Word
from forerun.schema.reference import Columns, DecimalMark
from forerun.units import split_ticks, ticks_covering, with_unit

# Share of a period by which a printed time stamp may miss its tick.
_STAMP_ERROR = 0.05


class Options(Table):
    file: FilePath | None = None
    """The table that tape plays, with a column for each input. Negative times are preactuation."""
    columns: Columns | None = None
    """By name, or by number from 1. By default all but the time."""
    decimal: DecimalMark | None = None
    """For text in which the numbers themselves do not tell."""
    start: Instant = 0.0
    """Added to the table's times; without any, the time of its first row."""
    repeat: bool = False
    """Follow the last row with the first, without end."""
    cycle: PositiveTime | None = None
    """Or follow it with the row this long before its end, so that only that part repeats."""
    after: Annotated[Literal["zero", "hold"], Word] = "zero"
    """What follows the last row: 0 or the operating input, or that row for ever."""
    resample: bool = False
    """Interpolate linearly where the table's times are not the loop's ticks."""


def tape(problem: Problem, options: Options) -> Design:
    if options.file is None:
        raise DesignError('needs an input to play. Give one, such as file = "input.csv".')
    with naming("[feedforward]"):
        first, rows = _read(Path(options.file), options, problem)
    rows = rows - problem.operating_input
    cycle_rows = len(rows) if options.repeat else int(options.after == "hold")
    if options.cycle:
        cycle_rows = round(options.cycle / problem.period)
        is_whole = abs(options.cycle / problem.period - cycle_rows) <= _STAMP_ERROR
        if options.repeat or not is_whole or not 0 < cycle_rows <= len(rows):
            raise DesignError(
                f"needs a cycle of a whole number of its {len(rows)} ticks, and then no repeat."
            )
    end = (first + len(rows)) * problem.period
    with naming("[feedforward]"):
        notes = list(_other_reference(Path(options.file), problem, options))
    cut_off = not cycle_rows and "after" not in options.model_fields_set and rows[-1].any()
    if cut_off and end < problem.end - (problem.limits.ramp_ticks + 0.5) * problem.period:
        notes.append(
            f"The tape ends at t = {with_unit(end, 's', 6)}, before the run does, and drops to "
            f"{'the operating input' if np.any(problem.operating_input) else 0}. "
            'Set after = "hold" to keep its last row.'
        )
    if first * problem.period >= problem.end:
        raise DesignError(
            f"would begin at t = {with_unit(first * problem.period, 's', 6)}, when the run is "
            f"over. Set start = {options.start - first * problem.period:.9g} to begin at 0."
        )
    return Design(
        TapePlayer(Tape(rows, first, cycle_rows)),
        min(first, 0),
        findings={"tape_rows": len(rows)},
        notes=tuple(notes),
    )


def _other_reference(path: Path, problem: Problem, options: Options) -> Iterator[str]:
    """A note if the tape was learned, and not for this reference."""
    if not (learned := read_learned_for(path)):
        return
    times, then = learned.times + options.start, learned.values
    advice = "Learn again; --fit model and --fit gains hold for other moves too."
    if problem.is_online or then.shape[1] != problem.reference.channels:
        yield f"The tape was learned for another reference. {advice}"
        return
    apart, least = np.abs(problem.reference(times) - then), 1e-6 * np.abs(then).max(axis=0)
    if (apart[times < problem.end] > least).any():
        row, axis = np.unravel_index((apart / (least + apart.max() * 1e-9)).argmax(), apart.shape)
        yield (
            f"The tape was learned for another reference, which was {then[row, axis]:.4g} from its "
            f"rest at t = {with_unit(float(times[row]), 's')}, where this one is "
            f"{problem.reference(times)[row, axis]:.4g}. {advice}"
        )
        return
    later = problem.reference(np.linspace(times[-1], min(problem.end, 100 * times[-1]), len(times)))
    is_longer = problem.end > 1.02 * times[-1] and not (options.cycle or options.repeat)
    if is_longer and (np.ptp(later, axis=0) > least).any():
        yield (
            f"The tape was learned up to t = {with_unit(times[-1], 's')}, and the reference moves on "
            "after that. Learn for the whole duration."
        )


def _read(path: Path, options: Options, problem: Problem) -> tuple[int, Floats]:
    """The first row's tick, and a row for each tick from there."""
    table, period = read_table(path, decimal=options.decimal), problem.period
    times, rows = table.series(options.columns)
    table.warn_of_unused_time(options.columns)
    if rows.shape[1] != problem.model.inputs:
        raise InputError(
            f"{path}: has {rows.shape[1]} signal(s), but the plant has {problem.model.inputs} "
            'input(s). Choose a column for each, such as columns = ["u"].'
        )
    times = options.start + (np.arange(len(rows)) * period if times is None else times)
    if max(-times[0], times[-1] - times[0]) > MAX_TAPE_TICKS * period:
        raise InputError(
            f"{path}: runs from {times[0]:g} s to {times[-1]:g} s, beyond the limit of "
            f"{MAX_TAPE_TICKS} ticks. Check the unit of its times, and start."
        )
    first = round(times[0] / period)
    misses = np.abs(times / period - first - np.arange(len(rows))) > _STAMP_ERROR
    if not misses.any():
        return first, rows
    ticks = np.arange(ticks_covering(times[0], period), split_ticks(times[-1], period)[0] + 1)
    if not len(ticks):
        raise InputError(f"{path}: all its rows lie between two ticks. Check its times.")
    if not options.resample:
        row = int(misses.argmax())
        raise InputError(
            f"{path}: row {row + 1} is at t = {with_unit(times[row], 's', 6)}, but the loop's "
            f"period of {with_unit(period, 's', 6)} would play it at "
            f"{with_unit((first + row) * period, 's', 6)}. Give a row for each tick, or set "
            "resample = true."
        )
    if options.repeat:
        ticks, times, rows = _closed(path, int(ticks[0]), times, rows, period)
    return int(ticks[0]), np.column_stack([np.interp(ticks * period, times, u) for u in rows.T])


def _closed(
    path: Path, first: int, times: Floats, rows: Floats, period: float
) -> tuple[np.ndarray, Floats, Floats]:
    """The ticks of one whole cycle, and the table with its first row again at the end."""
    length = (times[-1] - times[0]) * len(times) / max(len(times) - 1, 1)
    if abs(length / period - round(length / period)) > _STAMP_ERROR:
        raise InputError(
            f"{path}: one round lasts {with_unit(length, 's', 6)}, which is no whole number of "
            "periods, so it cannot repeat. Change its length or [loop] period."
        )
    ticks = first + np.arange(round(length / period))
    return ticks, np.append(times, times[0] + length), np.vstack([rows, rows[:1]])
