"""A measured frequency response, and how likely it is under a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from forerun.arrays import Complexes, Floats, Frozen
from forerun.offline_design.model import Model, sampled_response
from forerun.plant import Plant

# Errors follow Student's t with this many degrees of freedom: each variance is itself an estimate,
# and real responses have stray lines.
_FREEDOM = 6.0
_FLOORS = np.geomspace(1e-9, 3, 115)


@dataclass(frozen=True, eq=False)
class Response(Frozen):
    """The response from the input as written to the output as read.

    Attributes:
        frequency: In Hz, rising.
        value: Complex, in the output's unit over the input's.
        deviation: The standard deviation of each complex value; 0 if it is not known.
        hold: The period in seconds of the zero-order hold that it includes, or 0.
        io_delay: The seconds of delay in it that are the driver's, not the plant's.
    """

    frequency: Floats
    value: Complexes
    deviation: Floats
    hold: float = 0.0
    io_delay: float = 0.0

    def __len__(self) -> int:
        return len(self.frequency)

    def __getitem__(self, lines: Any) -> "Response":
        return replace(
            self,
            frequency=self.frequency[lines],
            value=self.value[lines],
            deviation=self.deviation[lines],
        )

    @property
    def omegas(self) -> Floats:
        return 2 * np.pi * self.frequency

    def within(self, low: float, high: float) -> "Response":
        slack = 1 + 1e-9
        return self[(self.frequency * slack >= low) & (self.frequency <= high * slack)]

    def thinned(self, most: int) -> "Response":
        """About `most` lines at most; where they crowd, evenly on a logarithmic axis."""
        if len(self) <= most:
            return self
        by_rank = np.linspace(0, len(self) - 1, most // 2).round().astype(int)
        grid = np.geomspace(self.frequency[0], self.frequency[-1], most // 2)
        return self[np.union1d(by_rank, np.searchsorted(self.frequency[:-1], grid))]

    def predicted(self, plant: Plant, frequency: Floats | None = None) -> Complexes:
        """What the same measurement of `plant` would give, exactly: hold, aliases and delays."""
        hertz = self.frequency if frequency is None else frequency
        return self.predicted_matrix(plant, hertz)[:, 0, 0]

    def predicted_matrix(self, plant: Plant, hertz: Floats) -> Complexes:
        """The same as (lines, outputs, inputs)."""
        omegas = 2 * np.pi * hertz
        if self.hold:
            sampled = Model(plant, self.hold, self.io_delay).sampled
            return sampled_response(sampled, omegas * self.hold)
        lag = np.exp(-1j * omegas * self.io_delay)[:, None, None]
        return np.asarray(lag * Model(plant, 1.0).response(omegas))

    def misfit(self, predicted: Complexes) -> Floats:
        """Each line's error, relative to the measured value."""
        return np.asarray(np.abs(predicted - self.value) / np.abs(self.value))

    def likelihood(self, predicted: Complexes, sizes: Floats | None = None) -> tuple[float, Floats]:
        """The negative log-likelihood of `predicted`, and each line's spread that makes it least.

        A line's variance is that of its noise, plus (floor · size)². The floor, common to all
        lines, stands for what noise does not explain: distortion, and dynamics beyond the model's
        order. `sizes` are the measured ones unless given.
        """
        sizes = np.abs(self.value) if sizes is None else sizes
        variances = (self.deviation / sizes) ** 2 + _FLOORS[:, None] ** 2
        squares = np.abs((predicted - self.value) / sizes) ** 2
        totals = (np.log(variances) + penalty(squares / variances)).sum(axis=1)
        best = int(np.nan_to_num(totals, nan=np.inf).argmin())
        total = totals[best] if np.isfinite(totals[best]) else np.inf
        return float(total), sizes * np.sqrt(variances[best])


def penalty(squares: Floats) -> Floats:
    """The negative log-density of a complex error, from its square in units of its variance."""
    return np.asarray((_FREEDOM / 2 + 1) * np.log1p(2 * squares / _FREEDOM))


def penalty_slope(squares: Floats) -> Floats:
    return np.asarray((_FREEDOM + 2) / (_FREEDOM + 2 * squares))


def hold_response(omegas: Floats, period: float) -> Complexes:
    """Of a zero-order hold, which is 1 where `period` is 0."""
    return np.asarray(np.sinc(omegas * period / (2 * np.pi)) * np.exp(-0.5j * omegas * period))
