"""Inputs and outputs as a fit in time sees them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.fft

from forerun.arrays import Floats
from forerun.offline_design.identification.series import Series, bridged

#: Before the first sample the plant rested at the first input, or at the idle one, or did anything.
Past = Literal["rest", "idle", "free"]

# A search works on no more samples than these, and is content with the fewer.
_MOST_SEARCHED, _ENOUGH = 6000, 1500


@dataclass(frozen=True, eq=False)
class Record:
    """The unit of time is the period. Rows are samples, and columns are channels.

    Attributes:
        u: Held from each sample to the next.
        y: With missing readings bridged.
        known: 1 for each reading that counts, and else 0.
        io_delay: The driver's, which is not the plant's.
        band: The frequencies that count, in cycles a sample.
        whitening: For each output, the taps of a filter that its residual passes through.
        idle: The input before the first sample, if that one was already a step.
        burstiness: How many samples of that residual are worth one of a steady noise.
    """

    u: Floats
    y: Floats
    known: Floats
    period: float
    io_delay: float
    band: tuple[float, float]
    whitening: tuple[Floats, ...]
    idle: Floats
    burstiness: float = 1.0

    @classmethod
    def of(cls, series: Series, band: tuple[float, float]) -> "Record":
        u, y = series.held_input.reshape(len(series), -1), series.y.reshape(len(series), -1)
        filled = np.column_stack([bridged(column) for column in y.T])
        cycles = (band[0] * series.period, band[1] * series.period)
        plain = (np.ones(1),) * y.shape[1]
        lag = series.io_delay / series.period
        return cls(
            u, filled, 1.0 * ~np.isnan(y), series.period, lag, cycles, plain, 0 * u[0] + series.idle
        )

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, rows: slice) -> "Record":
        return replace(self, u=self.u[rows], y=self.y[rows], known=self.known[rows])

    @property
    def inputs(self) -> int:
        return self.u.shape[1]

    @property
    def outputs(self) -> int:
        return self.y.shape[1]

    def from_sample(self, first: int) -> "Record":
        """The whole, of which only the readings from `first` on count."""
        return replace(self, known=self.known * (np.arange(len(self)) >= first)[:, None])

    @property
    def held_out(self) -> int:
        """The first sample of the last third, if every input moves there and before; else 0."""
        first, least = len(self) - len(self) // 3, 0.1 * np.ptp(self.u, axis=0)
        parts = self.u[: first * 3 // 4], self.u[first:-5]
        return first * all((np.ptp(part, axis=0) > least).all() for part in parts)

    def of_output(self, index: int) -> "Record":
        one = slice(index, index + 1)
        y, known = self.y[:, one], self.known[:, one]
        return replace(self, y=y, known=known, whitening=self.whitening[one])

    def input_before(self, past: Past) -> Floats:
        return self.idle if past == "idle" else self._first_input

    @cached_property
    def _first_input(self) -> Floats:
        """An input that was measured is noisy, so it is averaged until it first moves."""
        levels = []
        for u, idle in zip(self.u.T, self.idle, strict=True):
            noise = np.median(np.abs(np.diff(u)))
            still = int((np.abs(u - u[0]) > 5 * noise).argmax()) if noise < 0.02 * np.ptp(u) else 1
            drifts = still > 1 and abs(np.diff(u[:still]).mean()) > noise / 2
            level = u[0] if drifts or not noise else np.median(u[: max(still, 1)])
            levels.append(idle if abs(level - idle) < min(noise, 0.05 * np.ptp(u)) else level)
        return np.array(levels)

    def weighed(self, signals: Floats) -> Floats:
        """What counts of `signals`, which have a shape (samples, outputs, any)."""
        if any(len(taps) > 1 for taps in self.whitening):
            filtered = np.zeros_like(signals)
            for output, taps in enumerate(self.whitening):
                first, end = len(taps) - 1, len(self)
                for lag, tap in enumerate(taps):
                    filtered[first:, output] += tap * signals[first - lag : end - lag, output]
            signals = filtered
        signals = signals * self.known[:, :, None]
        if self.band[0] > 0 or self.band[1] < 0.5:
            # Mirrored, since the jump between the ends would spread over the whole band.
            size = scipy.fft.next_fast_len(2 * len(self), real=True)
            cycles = np.fft.rfftfreq(size)
            passes = (cycles >= self.band[0]) & (cycles <= self.band[1])
            ends = np.repeat(signals[:1], size - 2 * len(self), axis=0)
            spectrum = np.fft.rfft(np.concatenate([signals, signals[::-1], ends]), axis=0)
            signals = np.fft.irfft(spectrum * passes[:, None, None], size, axis=0)[: len(self)]
        return signals

    def for_search(self, may_average: bool) -> "Record":
        """Averaged over as many samples as loses nothing, and then cut to its start."""
        factor = len(self) // _ENOUGH * may_average
        while factor > 1 and not self._is_smooth_over(factor | 1):
            factor //= 2
        record = self._averaged(factor | 1) if factor > 1 else self
        if len(record) <= _MOST_SEARCHED:
            return record
        moved = np.abs(record.u - record.u[0]) / (np.ptp(record.u, axis=0) + np.finfo(float).tiny)
        stirs, moves = (
            int(f((moved > share).argmax(axis=0))) for f, share in ((min, 0), (max, 0.05))
        )
        return record[max(stirs - _MOST_SEARCHED // 20, 0) : moves + _MOST_SEARCHED]

    def _averaged(self, factor: int) -> "Record":
        """The inputs over the samples that follow each new one, and the outputs around it."""
        count = (len(self) - factor // 2) // factor

        def means(signal: Floats, first: int) -> Floats:
            return signal[first : first + count * factor].reshape(count, factor, -1).mean(axis=1)

        return replace(
            self,
            u=means(self.u, factor // 2),
            y=means(self.y, 0),
            known=1.0 * (means(self.known, 0) > 0.5),
            period=self.period * factor,
            io_delay=self.io_delay / factor,
            band=(self.band[0] * factor, self.band[1] * factor),
        )

    def _is_smooth_over(self, factor: int) -> bool:
        coarse, rows = self._averaged(factor), np.arange(len(self))
        centres = factor // 2 + factor * np.arange(len(coarse))
        held = np.repeat(coarse.u, factor, axis=0)
        lost = (self.u[factor // 2 :][: len(held)] - held).var(axis=0)
        if (lost > 0.02 * self.u.var(axis=0)).any():
            return False
        for y, means in zip(self.y.T, coarse.y.T, strict=True):
            noise = np.diff(y, 2).var() / 6
            left = (y - np.interp(rows, centres, means))[factor : -2 * factor].var()
            if left > 1.5 * noise + 1e-8 * y.var():
                return False
        return True
