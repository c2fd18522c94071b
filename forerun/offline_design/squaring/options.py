"""The key that squaring-down and norm-optimal share, and how they report roots."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import AfterValidator

from forerun.arrays import Floats
from forerun.errors import InputError
from forerun.schema.base import Table, Vector, per_channel


def _positive(weights: list[float]) -> list[float]:
    if min(weights, default=0) <= 0:
        raise InputError("each weight must be more than 0.")
    return weights


class EnergyOptions(Table):
    actuator_weights: Annotated[Vector, AfterValidator(_positive)] | None = None
    """The input's energy is Σ weight·u². A larger weight spares its actuator. 1 by default."""

    def weights(self, inputs: int) -> Floats:
        return per_channel(self.actuator_weights, inputs, "[feedforward] actuator_weights", 1)


def written_roots(roots: Iterable[complex]) -> list[float | str]:
    """As an experiment file would give them, the outermost first."""
    ordered = sorted(map(complex, roots), key=lambda root: (-abs(root), -root.imag))
    return [f"{root:.12g}" if root.imag else root.real for root in ordered]
