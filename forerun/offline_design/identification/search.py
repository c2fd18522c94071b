"""The best model of each structure for a frequency response."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from forerun.errors import DesignError, InputError
from forerun.offline_design.identification.neighbours import nearby_starts
from forerun.offline_design.identification.refinement import refine
from forerun.offline_design.identification.response import Response
from forerun.offline_design.identification.sanathanan_koerner import delays_to_try, linear_fit
from forerun.offline_design.identification.sections import Sections
from forerun.offline_design.identification.structure import ModelStructure
from forerun.offline_design.identification.structure_search import StructureSearch
from forerun.plant import Plant, Roots

_SEARCH_LINES = 400
# Beyond Schwarz's charge, a parameter must lower the typical error by about half of this share.
# Measured plants have no true order, and each further pole would else pay for itself.
_LEAST_GAIN = 0.04
# A relative error below this is worth no further parameter, even in data without noise.
_NEGLIGIBLE = 1e-4
# A trial start may fail in any of these ways, and is then passed over.
_FAILURES = (InputError, np.linalg.LinAlgError)


class Fit(NamedTuple):
    structure: ModelStructure
    plant: Plant
    cost: float  # the negative log-likelihood


class Search(StructureSearch[Fit]):
    """Fits structures to one response. Each also starts from those nearby that are fitted."""

    def __init__(self, response: Response) -> None:
        super().__init__()
        lines = response.thinned(_SEARCH_LINES)
        least = _NEGLIGIBLE * np.abs(lines.value)
        self.response = replace(lines, deviation=np.maximum(lines.deviation, least))

    def score(self, fit: Fit) -> float:
        lines = len(self.response)
        return fit.cost + fit.structure.parameters * (math.log(2 * lines) / 2 + _LEAST_GAIN * lines)

    def has_data_for(self, structure: ModelStructure) -> bool:
        return structure.parameters <= len(self.response)

    def fit(self, structure: ModelStructure, scan: bool = False) -> Fit:
        if structure.delay is not None:
            delays = [structure.delay]
        elif scan or not self.fits:
            delays = list(delays_to_try(self.response))
        else:
            delays = sorted({0.0, self.best().plant.delay})
        linear = []
        for delay in delays:
            with suppress(*_FAILURES):
                start = linear_fit(self.response, structure, delay, rounds=8)
                linear.append(self._judged(start, structure))
        starts = _cheapest(linear, 4 if scan else 1) + _cheapest(self._borrowed(structure), 2)
        starts += linear[:1] if scan else []
        tried = list(self._refined(starts, steps=6))
        found = list(self._refined(_cheapest(tried, 2 if scan else 1), steps=40))
        for fit in _cheapest(found, 1):
            self.adopt(fit.plant, structure)
        if structure not in self.fits:
            raise DesignError(
                f"no model of order {structure.order} fits these lines. "
                "Try another --order or --band."
            )
        return self.fits[structure]

    def adopt(self, plant: Plant, structure: ModelStructure) -> None:
        """Polish `plant`, and keep it if it is the best of its structure."""
        with suppress(*_FAILURES):
            plant = refine(plant, structure, self.response, steps=15, final=True)
            cost = self.response.likelihood(self.response.predicted(plant))[0]
            if cost < (self.fits[structure].cost if structure in self.fits else math.inf):
                self.fits[structure] = Fit(structure, plant, cost)

    def _judged(self, plant: Plant, structure: ModelStructure) -> Fit:
        sections = Sections(plant, structure, self.response)
        return Fit(structure, plant, self.response.likelihood(sections.evaluate(sections.start))[0])

    def _refined(self, starts: Iterable[Fit], steps: int) -> Iterator[Fit]:
        for structure, plant, _ in starts:
            with suppress(*_FAILURES):
                yield self._judged(refine(plant, structure, self.response, steps), structure)

    def _borrowed(self, structure: ModelStructure) -> Iterator[Fit]:
        """Starts made from nearby fits, by dropping roots or adding some that do little as yet."""

        def is_near(fit: Fit) -> bool:
            other = fit.structure
            apart = max(abs(other.order - structure.order), abs(other.zeros - structure.zeros))
            return 0 < apart <= 2

        for other in sorted(filter(is_near, self.fits.values()), key=self.score)[:3]:
            for zeros, poles, delay in nearby_starts(other.plant, structure, self.response):
                with suppress(*_FAILURES):
                    plant = Plant(Roots(zeros, poles, 1.0), delay)
                    sections = Sections(plant, structure, self.response)
                    gain = np.median((self.response.value / sections.evaluate(sections.start)).real)
                    yield self._judged(Plant(Roots(zeros, poles, float(gain)), delay), structure)


def final_fit(fit: Fit, response: Response) -> Plant:
    """The fit to all of `response`. A free delay is kept only if the data call for it."""
    plant = refine(fit.plant, fit.structure, response, steps=60, final=True)
    if fit.structure.delay is not None or not plant.delay:
        return plant
    prompt = refine(plant, replace(fit.structure, delay=0.0), response, steps=60, final=True)
    with_it, without = (response.likelihood(response.predicted(p))[0] for p in (plant, prompt))
    return plant if without - with_it > math.log(2 * len(response)) else prompt


def _cheapest(fits: Iterable[Fit], count: int) -> list[Fit]:
    return sorted((fit for fit in fits if fit.cost < math.inf), key=lambda fit: fit.cost)[:count]
