"""What the user asks of a fit."""

from dataclasses import dataclass

from forerun.offline_design.identification.structure import ModelStructure

METHODS = ("ml", "svf")
DOMAINS = ("time", "frequency")


@dataclass(frozen=True)
class FitRequest:
    """What is None is to be found. The band is in Hz, and the delay in seconds."""

    order: int | None
    zeros: int | None
    integrators: int
    delay: float | None
    stable: bool
    band: tuple[float, float]
    method: str
    domain: str | None = None

    @property
    def simplest(self) -> ModelStructure:
        order = self.order or max(self.zeros or 0, self.integrators, 1)
        zeros = order - 1 if self.zeros is None else self.zeros
        # Least squares cannot find a delay.
        delay = (self.delay or 0.0) if self.method == "svf" else self.delay
        return ModelStructure(order, zeros, self.integrators, delay, self.stable)
