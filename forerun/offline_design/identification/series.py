"""An input and an output in time, and what a model makes of them."""

from dataclasses import dataclass, replace

import numpy as np

from forerun.arrays import Floats, Integers
from forerun.offline_design.identification.response import Response
from forerun.offline_design.linear import evaluate, observability, simulate, spectral_radius
from forerun.offline_design.model import Model
from forerun.plant import Plant

# A simulation is compared over at most this many samples.
_MOST_COMPARED = 100_000
# An unstable model is not simulated over a stretch in which it grows by more than e to this power.
MOST_GROWTH = 9.2


@dataclass(frozen=True, eq=False)
class Series:
    """Evenly spaced samples, in which y[k] was read before u[k] was written.

    With several inputs or outputs, both u and y have a column for each. Only a fit in time takes
    such a series.

    Attributes:
        y: NaN where there was no reading.
        instrument: What drives the loop from outside, and so is free of its noise. In open
            loop it is None, and u serves.
        held: Whether u was held between samples, rather than sampled from a smooth signal.
        io_delay: The driver's declared delay, in seconds.
        cycle: The samples after which the excitation repeats, or 0.
        lines: The harmonics of that cycle which are excited, if they are known.
        faded_in: The samples before the excitation is at its full size.
        idle: The input before the first sample, if that one was already a step.
    """

    u: Floats
    y: Floats
    period: float
    instrument: Floats | None = None
    held: bool = True
    io_delay: float = 0.0
    cycle: int = 0
    lines: Integers | None = None
    faded_in: int = 0
    idle: Floats | float = 0.0

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, rows: slice) -> "Series":
        instrument = None if self.instrument is None else self.instrument[rows]
        return replace(self, u=self.u[rows], y=self.y[rows], instrument=instrument, faded_in=0)

    @property
    def drive(self) -> Floats:
        return self.u if self.instrument is None else self.instrument

    @property
    def held_input(self) -> Floats:
        return self.u if self.held else np.apply_along_axis(_half_a_sample_ahead, 0, self.u)

    @property
    def is_scalar(self) -> bool:
        return self.u.ndim == self.y.ndim == 1

    @property
    def gaps(self) -> int:
        return int(np.isnan(self.y).reshape(len(self), -1).sum(axis=0).max())

    def blank_response(self) -> Response:
        """Without lines, but with what a model must pass through to be compared with this."""
        none = np.zeros(0)
        return Response(none, none, none, self.period * self.held, self.io_delay)

    def filled(self) -> "Series":
        """With a guess for each missing reading: any mean cycle, plus the rest of y drawn across."""
        if not self.gaps:
            return self
        y = bridged(self.y)
        if 0 < 2 * self.cycle <= len(self):
            phase = np.arange(len(self)) % self.cycle
            weights = np.where(np.isnan(self.y), 1e-3, 1.0)
            for _ in range(5):
                # Differences, because a drift would make a mean over some of the cycles jagged.
                steps = np.diff(y, prepend=y[0])
                trust = weights * np.append(1e-3, weights[:-1])
                mean = np.bincount(phase, trust * steps) / np.bincount(phase, trust)
                pattern = np.cumsum(mean[phase])
                y = pattern + bridged(self.y - pattern)
        return replace(self, y=y)

    def simulated(self, plant: Plant) -> Floats | None:
        """The plant's answer to u, from the state and offsets that suit y best.

        It is None if the plant is too unstable to simulate in open loop.
        """
        fitted = self._fitted(plant)
        return fitted[0] if fitted else None

    def resting_line(self, plant: Plant) -> tuple[tuple[float, float], tuple[float, float]] | None:
        """One input and output at which the plant rests, and the direction of all others."""
        part = self[-_MOST_COMPARED:]
        if not (fitted := part._fitted(plant)):
            return None
        system = Model(plant, self.period, self.io_delay).sampled.system
        gain = float(evaluate(system, np.array([1 + 1e-12 + 0j]))[0, 0, 0].real)
        if not abs(gain) < 1e6 * np.nanstd(part.y) / part.u.std():  # it integrates
            return (float(part.u.mean()) - fitted[1], float(np.nanmean(part.y))), (0.0, 1.0)
        return (float(part.u.mean()), fitted[2] + gain * fitted[1]), (1.0, gain)

    def _fitted(self, plant: Plant) -> tuple[Floats, float, float] | None:
        """That answer, and the offsets that it adds to u less its mean, and to the output."""
        u = self.held_input
        sampled = Model(plant, self.period, self.io_delay).sampled
        system, count = sampled.system, len(self)
        if count * np.log(max(spectral_radius(system.a), 1)) > MOST_GROWTH:
            return None
        delayed = np.pad(u - u.mean(), (sampled.delay_ticks, 0))[:count]
        forced = simulate(system, delayed[:, None])[:, 0]
        free = observability(system, count)[:, 0]
        basis = np.column_stack([free, np.cumsum(free @ system.b), np.ones(count)])
        sizes = np.abs(basis).max(axis=0) + np.finfo(float).tiny
        basis /= sizes
        known = ~np.isnan(self.y)
        shares = np.linalg.lstsq(basis[known], (self.y - forced)[known], rcond=1e-10)[0]
        return forced + basis @ shares, shares[-2] / sizes[-2], shares[-1]

    def explained(self, plant: Plant) -> float | None:
        """1 − ‖y − simulated y‖ / ‖y − mean y‖, which is 1 for a perfect model."""
        part = self[-_MOST_COMPARED:]
        simulated = part.simulated(plant)
        if simulated is None:
            return None
        return float(1 - np.sqrt(np.nanmean((part.y - simulated) ** 2)) / np.nanstd(part.y))


def bridged(values: Floats) -> Floats:
    known = np.flatnonzero(~np.isnan(values))
    return np.asarray(np.interp(np.arange(len(values)), known, values[known]))


def _half_a_sample_ahead(values: Floats) -> Floats:
    """The held signal that has the same content below the Nyquist frequency as the smooth one."""
    mirrored = np.concatenate([values, values[::-1]])
    cycles = np.fft.rfftfreq(len(mirrored))
    advance = np.exp(1j * np.pi * cycles) / np.sinc(cycles)
    return np.fft.irfft(np.fft.rfft(mirrored) * advance)[: len(values)]
