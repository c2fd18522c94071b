"""The best model of each structure for one output of a record."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from forerun.arrays import Complexes
from forerun.errors import DesignError
from forerun.offline_design.identification.neighbours import resized
from forerun.offline_design.identification.structure import ModelStructure
from forerun.offline_design.identification.structure_search import StructureSearch
from forerun.offline_design.identification.time_domain.chains import FASTEST, Chain, Guess
from forerun.offline_design.identification.time_domain.regression import Regression, TimeFit
from forerun.offline_design.identification.time_domain.scoring import score
from forerun.offline_design.roots import slowest_first


class TimeSearch(StructureSearch[TimeFit]):
    """A structure's delay is in seconds, as in the frequency domain."""

    patience, least_scanned = 2, 4

    def __init__(self, regression: Regression, most_order: int) -> None:
        super().__init__()
        self.regression, self._record = regression, regression.record
        self._most_order = most_order

    def score(self, fit: TimeFit) -> float:
        return score(fit)

    def choose(self, simplest: ModelStructure, order: int | None, zeros: int | None) -> TimeFit:
        """A chain of lags is tried too: it lies far from the structure with zeros that mimics it."""
        fit, best = super().choose(simplest, order, zeros), self.best_structure()
        lags = replace(best, order=best.order + 1, zeros=0)
        if order or zeros is not None or best.order < 3 or not self.admits(lags):
            return fit
        self.fit(lags, scan=True)
        return self.best()

    def is_progress(self, structure: ModelStructure) -> bool:
        """One of several resonances may not pay for itself while the others are still missing."""
        others = [fit.squares for key, fit in self.fits.items() if key != structure]
        closer = self.fits[structure].squares + self.regression.floor < min(others, default=0) / 2
        return closer or super().is_progress(structure)

    def has_data_for(self, structure: ModelStructure) -> bool:
        count = structure.parameters + (self._record.inputs - 1) * (structure.zeros + 1)
        return structure.order <= self._most_order and 4 * count <= self.regression.rows

    def fit(self, structure: ModelStructure, scan: bool = False) -> TimeFit:
        with np.errstate(all="ignore"):
            groups = [self._solved(self._relocated(structure, scan or not self.fits))]
            groups.append(self._solved(self._borrowed(structure)))
            for group in filter(None, groups):
                self.adopt(min(group, key=lambda fit: fit.squares).guess, structure)
        if structure not in self.fits:
            raise DesignError(f"no model of order {structure.order} fits. Try another --order.")
        return self.fits[structure]

    def adopt(self, guess: Guess, structure: ModelStructure) -> None:
        """Polish `guess`, and keep it if it is the best of its structure."""
        with suppress(np.linalg.LinAlgError):
            fit = self.regression.refine(guess, steps=10 + 3 * structure.order)
            if fit.squares < (self.fits[structure].squares if structure in self.fits else math.inf):
                self.fits[structure] = fit

    def _solved(self, guesses: Iterable[Guess]) -> list[TimeFit]:
        fits = []
        with suppress(np.linalg.LinAlgError):
            for guess in guesses:
                fits.append(self.regression.solve(guess))
        return [fit for fit in fits if fit.squares < math.inf]

    def _guess(self, structure: ModelStructure, poles: Complexes, delay: float) -> Guess:
        chain = Chain(poles, structure.integrators, (structure.zeros + 1,) * self._record.inputs)
        if structure.delay is None:
            return Guess((chain,), max(delay, 0.0))
        return Guess((chain,), structure.delay / self._record.period, fixed_delay=True)

    def _relocated(self, structure: ModelStructure, scan: bool) -> Iterator[Guess]:
        """Starts that need no other fit. Each delay goes on from the poles of the one before."""
        count, n = len(self._record), structure.order
        poles: Complexes = -np.geomspace(2 / count, 0.5, n + 2)[1:-1] + 0j
        plain = replace(structure, integrators=0, zeros=min(structure.zeros, n))
        for place, delay in enumerate(self._delays(structure, scan)):
            for _ in range(1 if place else 3 + n):
                filters = -np.abs(poles.real) + 1j * poles.imag
                poles = _continuous(self.regression.relocated(self._guess(plain, filters, delay)))
            found = -np.abs(poles.real) + 1j * poles.imag if structure.stable else poles
            yield self._guess(structure, _without_slowest(found, structure.integrators), delay)

    def _delays(self, structure: ModelStructure, scan: bool) -> list[float]:
        if structure.delay is not None:
            return [0.0]
        if self.fits:
            known = self.best().guess.delay
            shares = (1, 0.9, 0.75, 0.5, 0.25, 0) if scan else (1, 0.6, 0)
            delays = {round(known * share, 1) for share in shares}
            if structure.zeros == structure.order:
                # A jump lies between two samples, and no slope leads it to the next two.
                delays |= {max(known // 1 + 0.5 - back, 0) for back in range(6)}
                delays.add(self._likeliest_lag())
            return sorted(delays, reverse=True)
        spread = np.geomspace(2, len(self._record) / 2, 9).round()
        return sorted({0.0, self._likeliest_lag(), *spread})

    def _likeliest_lag(self) -> float:
        """Where the output's changes follow the inputs' most closely."""
        count = len(self._record)
        u, y = (
            np.fft.rfft(np.diff(signal, axis=0, prepend=0), 2 * count, axis=0)
            for signal in (self.regression.u, self._record.y - self._record.y[0])
        )
        match = np.abs(np.fft.irfft(y * u.conj(), axis=0)[1 : count // 2]) / np.abs(u).std(axis=0)
        return max(
            float(np.nan_to_num(match).max(axis=1).argmax()) + 0.5 - self._record.io_delay, 0
        )

    def _borrowed(self, structure: ModelStructure) -> Iterator[Guess]:
        """Starts from nearby fits. A pole that comes or goes trades its lag with the delay."""
        near = [fit for other, fit in self.fits.items() if abs(other.order - structure.order) <= 2]
        for fit in sorted(near, key=self.score)[:2]:
            poles, delay = fit.guess.chains[0].poles, fit.guess.delay
            more = structure.free_poles - len(poles)
            fastest = np.abs(poles).max(initial=3 / len(self._record))
            places = [min(5 * fastest, 2.0), 2 / max(delay, 1), fastest / 5][: 3 if more > 0 else 1]
            for new in (way for place in places for way in resized(poles, more, -place)):
                lags = [np.minimum(-(1 / each).real, delay + 1).sum() for each in (poles, new)]
                for lag in {0.0, float(np.clip(lags[0] - lags[1], -delay, delay))}:
                    yield self._guess(structure, new, delay + lag)


def _continuous(poles: Complexes) -> Complexes:
    """A pole on the negative real axis, which no continuous model has, becomes a fast one."""
    sizes = np.clip(np.abs(poles), math.exp(-FASTEST / 2), math.exp(FASTEST / 2))
    is_real = poles.imag == 0
    sizes = np.where(is_real & (poles.real < 0), np.minimum(sizes, 0.2), sizes)
    return np.asarray(np.log(sizes) + 1j * np.where(is_real, 0, np.angle(poles)))


def _without_slowest(poles: Complexes, count: int) -> Complexes:
    kept = slowest_first(poles)[count:]
    if kept.imag.sum():  # a pair was parted
        kept[0] = -abs(kept[0])
    return kept
