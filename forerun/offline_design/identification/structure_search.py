"""The choice of an order and a number of zeros, in whichever domain models are fitted."""

from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import product
from typing import Generic, TypeVar

from forerun.offline_design.identification.structure import ModelStructure

MAX_ORDER = 40

Fitted = TypeVar("Fitted")


class StructureSearch(ABC, Generic[Fitted]):
    """Keeps the best fit of each structure that was tried."""

    #: The scan of orders ends after this many in a row that bring nothing,
    patience = 3
    #: but not before this order.
    least_scanned = 10

    def __init__(self) -> None:
        self.fits: dict[ModelStructure, Fitted] = {}

    @abstractmethod
    def fit(self, structure: ModelStructure, scan: bool = False) -> Fitted:
        """`scan` tries every likely delay; otherwise only a few that earlier fits suggest."""

    @abstractmethod
    def score(self, fit: Fitted) -> float:
        """The negative log-likelihood with a charge for each parameter. The least is the best."""

    @abstractmethod
    def has_data_for(self, structure: ModelStructure) -> bool: ...

    def best_structure(self) -> ModelStructure:
        return min(self.fits, key=lambda structure: self.score(self.fits[structure]))

    def best(self) -> Fitted:
        return self.fits[self.best_structure()]

    def is_progress(self, structure: ModelStructure) -> bool:
        return structure == self.best_structure()

    def admits(self, structure: ModelStructure) -> bool:
        is_proper = 0 <= structure.zeros <= structure.order
        fits = max(structure.integrators, 1) <= structure.order <= MAX_ORDER
        return is_proper and fits and self.has_data_for(structure)

    def choose(self, simplest: ModelStructure, order: int | None, zeros: int | None) -> Fitted:
        """Search over whichever of the two is None. Around a given order, others are tried too."""
        structure = simplest
        if order is None or zeros is None:
            self._explore(structure, order, zeros)
            structure = self.best_structure()
        if order:
            self._explore_around(structure)
        return self.fits[structure]

    def _explore_around(self, given: ModelStructure) -> None:
        """Fit `given`, and the two orders on either side with the same excess of poles."""
        self.fit(given, scan=True)
        for step in (-2, -1, 2, 1):
            other = replace(given, order=given.order + step, zeros=max(given.zeros + step, 0))
            if self.admits(other):
                self.fit(other)
        self.fit(given)

    def _explore(self, template: ModelStructure, order: int | None, zeros: int | None) -> None:
        idle, lowest = 0, max(template.integrators, zeros or 0, 1)
        for count in (
            [order] if order else [*range(lowest, 8), *range(max(lowest, 8), MAX_ORDER + 1, 2)]
        ):
            structure = replace(template, order=count, zeros=count - 1 if zeros is None else zeros)
            if not self.admits(structure) or (idle >= self.patience and count > self.least_scanned):
                break
            self.fit(structure, scan=count % 2 == 0 or bool(order))
            idle = 0 if self.is_progress(structure) else idle + 1
        visited = set()
        while (centre := self.best_structure()) not in visited:
            visited.add(centre)
            for poles, tops in product((0, -1, -2, 1), repeat=2):
                if (poles and order) or (tops and zeros is not None) or poles * tops < 0:
                    continue
                other = replace(centre, order=centre.order + poles, zeros=centre.zeros + tops)
                if self.admits(other) and other not in self.fits:
                    self.fit(other)
