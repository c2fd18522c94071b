"""Thins signals of any length to what a figure can show, and loses no peak."""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Floats, Integers

# Matplotlib's own arithmetic overflows on the last values of a loop that diverges.
_LARGEST = 1e300


@dataclass(frozen=True, eq=False)
class Trace:
    """A line to draw. A NaN in `values` breaks it."""

    t: Floats
    values: Floats


class Thinner:
    """Keeps each interval's least and greatest sample, each at its own time.

    The ticks from `first` to `last` make at most `intervals` intervals of whole ticks. One without
    a finite sample becomes a gap.
    """

    def __init__(self, first: int, last: int, intervals: int = 2000) -> None:
        self._first, self._last = first, last
        span = max(last - first + 1, 0)
        self._width = max(-(-span // intervals), 1)
        # The rows are the least sample and the greatest; the greatest is kept negated.
        self._values = np.full((2, -(-span // self._width)), np.inf)
        self._t = np.full(self._values.shape, np.nan)

    def add(self, ticks: Integers, t: Floats, values: Floats) -> None:
        """Take samples, in the order of their ticks."""
        used = np.isfinite(values) & (ticks >= self._first) & (ticks <= self._last)
        if not used.all():
            ticks, t, values = ticks[used], t[used], values[used]
        if not len(ticks):
            return
        numbers = (ticks - self._first) // self._width
        starts = np.flatnonzero(np.diff(numbers, prepend=-1))
        counts, numbers = np.diff(starts, append=len(ticks)), numbers[starts]
        for row, signed in enumerate((values, -values)):
            least = np.minimum.reduceat(signed, starts)
            rows = np.flatnonzero(signed == np.repeat(least, counts))
            better = least < self._values[row, numbers]
            self._values[row, numbers[better]] = least[better]
            self._t[row, numbers[better]] = t[rows[np.searchsorted(rows, starts[better])]]

    def trace(self) -> Trace:
        values = np.clip(self._values * [[1], [-1]], -_LARGEST, _LARGEST)
        order = np.argsort(self._t, axis=0)
        t, values = (np.take_along_axis(each, order, 0).T.ravel() for each in (self._t, values))
        distinct = np.diff(t, prepend=np.nan) != 0
        return Trace(t[distinct], np.where(np.isnan(t), np.nan, values)[distinct])
