"""Tapes whose length does not grow with the run's: how much to tabulate, and reading it back."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from forerun.arrays import Floats, Integers
from forerun.errors import DesignError
from forerun.offline_design.roots import FORGOTTEN
from forerun.plan import Tape
from forerun.units import with_unit
from forerun.waveform import Waveform

MAX_TAPE_TICKS = 20_000_000
MAX_LEAD_TICKS = 2_000_000
# Preactuation below this share of the peak input is left out. An integrator turns what is
# missing into a drift, so the share is far below any resolution.
NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class Span:
    """Rows `first` up to `end` of a tape whose row i begins at time i·step.

    Attributes:
        cycle_rows: If not 0, the last row only begins the second round of a cycle this long.
        settles: Whether the rows reach the steady state, rather than just the end of the run.
    """

    first: int
    end: int
    step: float
    cycle_rows: int
    settles: bool

    @property
    def times(self) -> Floats:
        return np.arange(self.first, self.end) * self.step

    def tape(self, rows: Floats, reference: Waveform, tail: Callable[[], Waveform]) -> Tape:
        """`tail` gives the steady state, and is called only if the tape goes on into it."""
        if self.cycle_rows:
            rise = rows[-1] - rows[-1 - self.cycle_rows]
            return Tape(rows[:-1], self.first, self.cycle_rows, rise * reference.cycle_rise.any())
        return Tape(rows, self.first, tail=tail() if self.settles else None)


def span_of(
    reference: Waveform, start: float, end: float, settling: float, step: float, period: float
) -> Span:
    """The rows to compute for an input that follows `reference`.

    Args:
        start: When the input begins.
        end: When the run ends, which may be never.
        settling: For how long the input's transients outlast the reference's.
        step: Seconds a row, a multiple of `period`.
    """
    first = math.floor(start / step + 1e-9)
    cycle_rows, steady = 0, math.inf
    if reference.cycle_length:
        ratio = reference.cycle_length / step
        exact = Fraction(ratio).limit_denominator(10_000)
        if abs(exact / Fraction(ratio) - 1) < 1e-13:
            cycle_rows, steady = exact.numerator, reference.cycle_start + settling
    else:
        last_terms = reference.rates[reference.first_term[max(len(reference.starts) - 1, 0)] :]
        decay = (-last_terms.real[last_terms.real < 0]).min(initial=np.inf)
        steady = reference.starts.max(initial=start) + max(settling, 1.5 * FORGOTTEN / decay)
    last = min(steady / step + cycle_rows, end / step) + 2
    if (last - first) * step / period > MAX_TAPE_TICKS:
        _refuse(start, reference, cycle_rows, period)
    settles = steady / step + cycle_rows <= end / step
    return Span(first, max(math.ceil(last), first + 2), step, cycle_rows * settles, settles)


def first_significant(inputs: Floats, share: float = NEGLIGIBLE) -> int:
    """The first row that exceeds `share` of the peak, or the number of rows."""
    sizes = np.abs(inputs).max(axis=1)
    return int(np.append(sizes > share * sizes.max(), True).argmax())


def played_rows(tape: Tape, index: Integers, times: Floats) -> Floats:
    """What the loop plays at these indices. Each row begins at its one of `times`, in seconds."""
    row, rows = index - tape.first, np.zeros((len(index), tape.columns))
    beyond = row >= len(tape.samples)
    if tape.cycle_rows:
        cycles = beyond * ((row - len(tape.samples)) // tape.cycle_rows + 1)
        row = row - cycles * tape.cycle_rows
        rows += cycles[:, None] * (tape.cycle_rise if len(tape.cycle_rise) else 0.0)
    elif tape.tail:
        rows[beyond] = tape.tail(times[beyond])
    stored = (row >= 0) & (row < len(tape.samples))
    rows[stored] += tape.samples[row[stored]]
    return rows


def _refuse(start: float, reference: Waveform, cycle_rows: int, period: float) -> None:
    if -start / period > MAX_TAPE_TICKS / 2:
        cause = f"it would begin {with_unit(-start, 's')} early. Set a shorter preactuation"
    elif reference.cycle_length and not cycle_rows:
        cause = "the cycle is no whole number of periods. Adjust a dwell, or set [loop] duration"
    else:
        cause = "the input takes too long to settle. Set a shorter [loop] duration"
    raise DesignError(f"needs a tape of more than {MAX_TAPE_TICKS} ticks: {cause}.")
