"""A model as a product of first- and second-order sections, whose coefficients are fitted.

Unlike the coefficients of one polynomial, these stay well-conditioned at high order; unlike
roots, they let a complex pair part into two real roots. A numerator's section keeps its leading
coefficient, so that a zero can pass through infinity from one half-plane to the other.
"""

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.offline_design.identification.response import Response, hold_response
from forerun.offline_design.identification.structure import ModelStructure, roots_of, unpinned_poles
from forerun.offline_design.roots import real_factors
from forerun.plant import Plant, Roots

# Aliases on either side that `evaluate` adds up.
_ALIASES = 2
# No pole goes further than this factor beyond the band, nor nearer the axis than this damping.
_FASTEST, _LEAST_DAMPING = 1e3, 1e-6


class Sections:
    """The unit of frequency is the top of the band. The last parameter is the delay.

    Attributes:
        start: The parameters of the plant that it was made from.
        lower, upper: Their bounds, which keep poles stable and the delay positive or fixed.
    """

    def __init__(self, plant: Plant, structure: ModelStructure, response: Response) -> None:
        roots, top = roots_of(plant), response.omegas[-1]
        self._top, self._integrators = top, structure.integrators
        above = real_factors(roots.zeros / top) or [np.ones(1)]
        below = real_factors(unpinned_poles(plant, structure.integrators) / top)
        sizes = [np.abs(factor).max() for factor in above]
        above = [factor / size for factor, size in zip(above, sizes, strict=True)]
        self._gain = roots.gain * np.prod(sizes) * top ** (len(roots.zeros) - len(roots.poles))
        self._count = len(above)

        # A row for each section, highest power first.
        self._table = np.array([np.pad(each, (3 - len(each), 0)) for each in above + below])
        fitted = [len(each) for each in above] + [len(each) - 1 for each in below]
        self._rows, self._columns = np.nonzero(np.arange(3, 0, -1) <= np.array(fitted)[:, None])
        of_pole = self._rows >= self._count
        self._signs = np.where(of_pole, -1.0, 1.0)

        is_quadratic = self._table[self._rows, 0] != 0
        is_damping = is_quadratic & (self._columns == 1)
        upper = np.where(of_pole, _FASTEST ** (1 + (is_quadratic & ~is_damping)), np.inf)
        least = is_damping * _LEAST_DAMPING * response.omegas[0] / top
        lower = np.where(of_pole & structure.stable, least, -upper)
        delay = structure.delay
        self.lower = np.append(lower, (delay or 0) * top)
        self.upper = np.append(upper, np.inf if delay is None else delay * top)
        given = np.append(self._table[self._rows, self._columns], plant.delay * top)
        self.start = np.clip(given, self.lower, self.upper)

        omegas = response.omegas[None]
        if response.hold:
            omegas = (
                omegas + 2 * np.pi / response.hold * np.arange(-_ALIASES, _ALIASES + 1)[:, None]
            )
        self._s = 1j * omegas / top
        self._powers = np.array([self._s**2, self._s, self._s**0])
        lag = np.exp(-1j * omegas * response.io_delay)
        self._known = self._gain * lag * hold_response(omegas, response.hold)
        self._known /= self._s**structure.integrators

    def evaluate(self, parameters: Floats) -> Complexes:
        """The response at each line, short of the hold's far aliases."""
        return np.asarray(self._terms(parameters)[0].sum(axis=0))

    def slopes(self, parameters: Floats) -> Complexes:
        """The derivatives of `evaluate`, as (lines, parameters)."""
        terms, sections = self._terms(parameters)
        shares = (terms / sections)[self._rows] * self._powers[self._columns]
        by_delay = -(terms * self._s).sum(axis=0)
        return np.vstack([self._signs[:, None] * shares.sum(axis=1), by_delay]).T

    def idle_directions(self) -> Floats:
        """Rows along which only the share of the gain that each numerator's section has changes."""
        of_section = np.append(self._rows, -1) == np.arange(1, self._count)[:, None]
        return np.asarray(of_section * self.start)

    def plant(self, parameters: Floats) -> Plant:
        table = self._filled(parameters)
        roots = [np.roots(row) * self._top for row in table]
        zeros = np.concatenate(roots[: self._count])
        poles = np.concatenate([np.zeros(self._integrators), *roots[self._count :]])
        leading = np.prod([np.trim_zeros(row, "f")[0] for row in table[: self._count]])
        gain = self._gain * leading * self._top ** (len(poles) - len(zeros))
        return Plant(Roots(zeros, poles, float(gain)), abs(float(parameters[-1] / self._top)))

    def _filled(self, parameters: Floats) -> Floats:
        table = self._table.copy()
        table[self._rows, self._columns] = parameters[:-1]
        return table

    def _terms(self, parameters: Floats) -> tuple[Complexes, Complexes]:
        table = self._filled(parameters)
        sections = (table @ self._powers.reshape(3, -1)).reshape(-1, *self._s.shape)
        ratio = sections[: self._count].prod(axis=0) / sections[self._count :].prod(axis=0)
        return self._known * ratio * np.exp(-self._s * parameters[-1]), sections
