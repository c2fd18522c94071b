"""Welch's estimate of a spectrum, from a signal that arrives in pieces and may have gaps."""

import numpy as np

from forerun.arrays import Floats, Integers

_SHORTEST, _LONGEST = 16, 2**14
# The longest gap that a straight line may bridge, as a share of a segment.
_BRIDGE = 1 / 16


def segment_length(ticks: int) -> int:
    """A power of two that gives at least three half-overlapping segments, where `ticks` allow."""
    return min(max(2 ** max(ticks.bit_length() - 2, 0), _SHORTEST), _LONGEST)


class Welch:
    """Averages periodograms of half-overlapping Hann segments, each without its mean.

    A short gap is bridged, so that the samples after it keep their phase. No segment spans a long
    one. Welch, IEEE Trans. Audio and Electroacoustics 15(2), 1967.
    """

    def __init__(self, length: int, period: float) -> None:
        self._length, self._period = length, period
        self._window = np.hanning(length + 1)[:-1]
        self._sum, self.segments = np.zeros(length // 2 + 1), 0
        self._ticks: Integers = np.zeros(0, dtype=np.int64)
        self._values: Floats = np.zeros(0)
        self._start: int | None = None

    def add(self, ticks: Integers, values: Floats) -> None:
        """Take finite samples, in the order of their ticks."""
        if not len(ticks):
            return
        ticks, values = np.append(self._ticks, ticks), np.append(self._values, values)
        start = int(ticks[0]) if self._start is None else self._start
        while True:
            first = np.searchsorted(ticks, start, "right") - 1
            last = np.searchsorted(ticks, start + self._length - 1)
            if last == len(ticks):
                break
            rows = slice(first, last + 1)
            long_gaps = np.flatnonzero(np.diff(ticks[rows]) - 1 > _BRIDGE * self._length)
            if len(long_gaps):
                start = int(ticks[first + long_gaps[-1] + 1])
                continue
            segment = np.interp(start + np.arange(self._length), ticks[rows], values[rows])
            self._sum += np.abs(np.fft.rfft((segment - segment.mean()) * self._window)) ** 2
            self.segments += 1
            start += self._length // 2
        self._ticks, self._values, self._start = ticks[first:], values[first:], start

    def density(self) -> tuple[Floats, Floats]:
        """Hertz above 0, and the one-sided density in unit²/Hz. Empty without a whole segment."""
        if not self.segments:
            return np.zeros(0), np.zeros(0)
        density = 2 * self._period * self._sum / (self.segments * self._window @ self._window)
        density[-1] /= 2  # the Nyquist frequency has no mirror image
        return np.fft.rfftfreq(self._length, self._period)[1:], density[1:]
