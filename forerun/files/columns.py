"""Columns of numbers with names and units, whatever file they came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from forerun.arrays import Complexes, Floats, Integers
from forerun.errors import InputError, did_you_mean, naming, warn_once
from forerun.files import headings
from forerun.files.responses import Column, choose_columns, response_from_columns
from forerun.files.sampling import even_period
from forerun.files.text import MEGABYTE

MAX_TABLE_BYTES = 500 * MEGABYTE
MAX_ROWS = 10_000_000
MAX_COLUMNS = 1000


class TimeBase(NamedTuple):
    """The time of the first row and between rows, in seconds, where no column holds the time."""

    start: float
    increment: float


def check_table_size(source: Path, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or 8 * rows * columns > MAX_TABLE_BYTES:
        raise InputError(
            f"{source}: has {rows} rows and {columns} columns; the limits are {MAX_ROWS} rows, "
            f"{MAX_COLUMNS} columns and {MAX_TABLE_BYTES // 8} cells. Save only what is needed, "
            "with each signal in a column."
        )


@dataclass(frozen=True, eq=False)
class DataTable:
    """`values` holds the numbers as written, and NaN for a cell that is not a finite number.

    The methods refuse such a cell, so it does no harm in a column that nobody asks for.
    A column without a name or a unit has "" for it.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    values: Floats
    source: Path
    clock: TimeBase | None = None
    lines: Integers | None = None  # each row's line in a text file
    flaws: Mapping[int, str] = field(default_factory=dict)  # what each column's first NaN was
    remarks: frozenset[int] = frozenset()  # columns of words or dates, which are not signals
    own_times: Mapping[int, Floats] = field(default_factory=dict)  # of columns that differ in them

    def column(self, name_or_number: str | int) -> Floats:
        """One column as written, by its name in any letter case or its number, from 1."""
        return self._numbers(self.index(name_or_number))

    def index(self, name_or_number: str | int) -> int:
        """Where a column is in `names`, `units` and `values`, from 0."""
        wanted = " ".join(str(name_or_number).split())
        pairs = list(zip(self.names, self.units, strict=True))
        name, unit = headings.split_heading(wanted.lower())
        for fits in (
            [isinstance(name_or_number, str) and known == wanted for known in self.names],
            [str(number) == wanted for number in range(1, len(pairs) + 1)],
            [known.lower() == wanted.lower() for known in self.names],
            [(known.lower(), its.lower()) == (name, unit) for known, its in pairs],
            [headings.stem(*pair) == wanted.lower() for pair in pairs],
        ):
            if wanted and sum(fits) > 1:
                raise InputError(
                    f'{self.source}: several columns are called "{wanted}". Give the number of '
                    f"one, such as {fits.index(True) + 1}."
                )
            if wanted and any(fits):
                return fits.index(True)
        guess = "" if wanted.isdigit() else did_you_mean(wanted, filter(None, self.names))
        guess = guess or f"Give a number from 1 to {len(pairs)}."
        raise InputError(f'{self.source}: there is no column "{wanted}". {guess}')

    def time_column(self) -> int | None:
        """Where the time is in `values`, from 0: by its heading, or else a first one that rises."""
        if named := self._time_columns():
            return next((index for index in named if index not in self.remarks), named[0])
        if len(self.names) > 1 and headings.seconds_in(self.units[0]):
            return 0
        if (index := self.scope_axis) is not None:
            return index
        if any(self.names) or self.clock or len(self.names) < 2:
            return None
        steps = np.diff(self.values[:, 0])
        steps = steps[~np.isnan(steps)]
        # A fault or two in the stamps must lead to an error, not turn them into a signal.
        return 0 if len(steps) and (steps > 0).mean() >= 0.75 else None

    @property
    def scope_axis(self) -> int | None:
        """Where a bare X is that is the time, as it stands beside an oscilloscope's channels."""
        if self.clock or self._time_columns() or not any(map(headings.is_channel, self.names)):
            return None
        pairs = enumerate(zip(self.names, self.units, strict=True))
        bare = (index for index, (name, unit) in pairs if name.lower() == "x" and not unit)
        return next(filter(self._could_be_time, bare), None)

    def passed_over(self, used: Sequence[int]) -> str:
        """Words for a column that could be the time, where the table is taken to have none."""
        if self.own_times or self.clock or self.time_column() is not None:
            return ""
        unused = (i for i in range(len(self.names)) if i not in used and self._could_be_time(i))
        if (index := next(unused, None)) is None:
            return ""
        step = np.diff(self.values[:, index]).mean()
        return (
            f"Column {self.label(index)} rises by {step:.6g} a row, and is not taken as the time. "
            'If it is the time, head it "time", with its unit if that is not s: "time [ms]".'
        )

    def times(self) -> Floats | None:
        """Each row's time in seconds, rising; None if the file does not tell."""
        index = self.time_column()
        if index is not None:
            return _scaled(self._stamps(index), self._seconds_per_unit(index))
        if self.clock:
            return self.clock.start + self.clock.increment * np.arange(len(self.values))
        return None

    def period(self) -> float | None:
        """The seconds between rows; None if the file does not tell, or they are uneven."""
        index = self.time_column()
        if index is None or len(self.values) < 2:
            return self.clock.increment if self.clock else None
        stamps, seconds = self._stamps(index), self._seconds_per_unit(index)
        return even_period(stamps, seconds)

    def timed(self, index: int) -> tuple[Floats | None, Floats]:
        """One column's times in seconds, if they are known, and its values in SI units."""
        times = self.own_times[index] if index in self.own_times else self.times()
        return times, self._signal(index)

    def series(self, columns: Sequence[str] | None = None) -> tuple[Floats | None, Floats]:
        """The times and the `signals` to play. Slower columns are drawn onto the fastest's times."""
        indices = self._chosen(columns)
        if not self.own_times:
            return self.times(), self.signals(columns)
        pairs = [(self.own_times.get(index), self._signal(index)) for index in indices]
        timed = [(times, values) for times, values in pairs if times is not None]
        if not timed:
            return None, self.signals(columns)
        start, end = max(t[0] for t, _ in timed), min(t[-1] for t, _ in timed)
        times = max((t[(t >= start) & (t <= end)] for t, _ in timed), key=len)
        if len(timed) < len(pairs) or not len(times):
            labels = ", ".join(map(self.label, indices))
            raise InputError(
                f"{self.source}: columns {labels} have no time in common. Choose others."
            )
        return times, np.column_stack([np.interp(times, *pair) for pair in timed])

    def warn_of_unused_time(self, columns: Sequence[str] | None) -> None:
        if words := self.passed_over(self._chosen(columns)):
            warn_once(f"{self.source}: Its rows are played one to a tick. {words}")

    def signals(self, columns: Sequence[str] | None = None) -> Floats:
        """Rows × signals in SI units: the named columns, or all but time, index and remarks."""
        return np.column_stack([self._signal(index) for index in self._chosen(columns)])

    def signal_columns(self) -> list[int]:
        """Where the columns are that `signals` gives by default, from 0."""
        others = {self.time_column(), *self._time_columns(), *self.remarks}
        return [i for i in range(len(self.names)) if i not in others and not self._counts_rows(i)]

    def frequency_response(self, columns: Sequence[str] | None = None) -> tuple[Floats, Complexes]:
        """Frequencies in Hz, rising, and the complex response at each in SI units.

        `columns` are the frequency and either the real and imaginary parts or the magnitude and
        phase. Each may add the unit that the file leaves out: "2 [dB]".
        """
        if columns:
            picks = [self._with_unit(str(name)) for name in columns]
        else:
            with naming(self.source):
                chosen = choose_columns(self.names, self.units, self.values)
            picks = [(index, self.units[index]) for index in chosen]
        found = [Column(self.label(i), self.names[i], unit, self._numbers(i)) for i, unit in picks]
        with naming(self.source):
            hertz, response = response_from_columns(found)
        order = np.argsort(hertz, kind="stable")
        faults = order[(hertz[order] < 0) | (np.diff(hertz[order], prepend=-1) == 0)]
        if len(faults):
            raise InputError(
                f"{self._place(faults[0])}: the frequency {hertz[faults[0]]:g} Hz is negative or "
                "comes twice. Keep one row for each frequency."
            )
        return hertz[order], response[order]

    def _chosen(self, columns: Sequence[str] | None) -> list[int]:
        indices = [self.index(name) for name in columns] if columns else self.signal_columns()
        if not indices:
            raise InputError(f"{self.source}: has no column of numbers besides time. Add one.")
        return indices

    def _signal(self, index: int) -> Floats:
        with naming(f"{self.source}, column {self.label(index)}"):
            factor = headings.si_factor(self.units[index])
        return _scaled(self._numbers(index), factor)

    def _could_be_time(self, index: int) -> bool:
        """Whether it rises at a roughly even pace, and does not merely count the rows."""
        steps = np.diff(self.values[:, index])
        if len(steps) < 2 or not (steps > 0).all() or (steps == 1).all():
            return False
        return bool((np.abs(steps / np.median(steps) - 1) < 0.5).mean() >= 0.9)

    def _with_unit(self, wanted: str) -> tuple[int, str]:
        name, unit = headings.split_heading(wanted)
        try:
            index = self.index(wanted)
        except InputError:
            index = self.index(name)
            return index, unit
        return index, self.units[index]

    def _time_columns(self) -> list[int]:
        pairs = enumerate(zip(self.names, self.units, strict=True))
        return [index for index, pair in pairs if headings.is_time(*pair)]

    def _counts_rows(self, index: int) -> bool:
        name, unit = self.names[index], self.units[index]
        # pandas writes its index first, without a name.
        unnamed = index == 0 and not name and any(self.names)
        if len(self.names) == 1 or not (unnamed or headings.is_index(name, unit)):
            return False
        steps = np.diff(self.values[:, index])
        counts = bool((steps >= 1).all() and (steps % 1 == 0).all())
        if counts and steps.size and np.ptp(steps) and self.time_column() is None:
            raise InputError(
                f"{self._place(int((steps != steps.min()).argmax()) + 1)}: column "
                f"{self.label(index)} skips a count, so rows are missing. Restore them."
            )
        return counts

    def _stamps(self, index: int) -> Floats:
        stamps = self._numbers(index)
        if (stalls := np.diff(stamps) <= 0).any():
            row = int(stalls.argmax()) + 1
            raise InputError(
                f"{self._place(row)}: the time stamps are uneven: {stamps[row]:.12g} follows "
                f"{stamps[row - 1]:.12g}, but time must rise. Remove repeated rows, sort them, "
                "or print more digits."
            )
        seconds = self._seconds_per_unit(index)
        for other in set(self._time_columns()) - self.remarks - {index}:
            if self.names[other] == self.names[index]:
                apart = self._numbers(other) * self._seconds_per_unit(other) - stamps * seconds
                if np.abs(apart).max() > np.diff(stamps).min(initial=np.inf) * seconds / 2:
                    raise InputError(
                        f"{self.source}: columns {index + 1} and {other + 1} hold different "
                        "times. Save the signals on one time base."
                    )
        return stamps

    def _seconds_per_unit(self, index: int) -> float:
        seconds = headings.seconds_in(self.units[index] or "s")
        if seconds is None:
            raise InputError(
                f'{self.source}: the time column has the unknown unit "{self.units[index]}". '
                "Give it in s, ms, us, ns, min or h."
            )
        return seconds

    def _numbers(self, index: int) -> Floats:
        numbers = self.values[: len(self.own_times.get(index, self.values)), index]
        if (bad := ~np.isfinite(numbers)).any():
            row = int(bad.argmax())
            raise InputError(
                f"{self._place(row)}, column {self.label(index)}: expected a finite number, not "
                f"{self.flaws.get(index, numbers[row])}. Correct it, or choose other columns."
            )
        return numbers.copy()

    def label(self, index: int) -> str:
        return f'"{self.names[index]}"' if self.names[index] else str(index + 1)

    def _place(self, row: int) -> str:
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {where}"


def _scaled(values: Floats, factor: float) -> Floats:
    # 1000 is exact in binary and 0.001 is not, so dividing rounds only once.
    return values / float(f"{1 / factor:.12g}") if factor < 1 else values * factor
