"""An identified model, with the evidence for it."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from forerun.arrays import Complexes, Floats, number_or_lists
from forerun.offline_design.identification.properties import (
    Deviations,
    poles_of,
    steady_gain_of,
    zeros_of,
)
from forerun.offline_design.identification.response import Response
from forerun.plant import Plant, Roots, StateSpace

_MOST_LINES = 400


@dataclass(frozen=True)
class Misfit:
    """How far a model is from some data.

    Attributes:
        lines: How many frequencies were compared.
        median, rms, max: Of |model − measured| / |measured| over those lines.
        fit: 1 − ‖y − simulated y‖ / ‖y − mean y‖, from the best initial state and offsets. None
            without a time series, or if the model is too unstable to simulate. Of several outputs,
            the least.
    """

    lines: int
    median: float
    rms: float
    max: float
    fit: float | None

    @classmethod
    def of(cls, errors: Floats, fit: float | None) -> "Misfit":
        rms = float(np.sqrt(np.mean(errors**2)))
        return cls(len(errors), float(np.median(errors)), rms, float(errors.max()), fit)


@dataclass(frozen=True)
class Candidate:
    """A structure that was tried.

    Attributes:
        misfit, validation_misfit: The median on the data fitted, and on the data held out.
        score: The negative log-likelihood with a charge for each parameter, above the least.
    """

    order: int
    zeros: int
    misfit: float
    validation_misfit: float
    score: float

    @classmethod
    def of(
        cls, order: int, zeros: int, plant: Plant, fitted: Response, held: Response, score: float
    ) -> "Candidate":
        few = (lines.thinned(_MOST_LINES) for lines in (fitted, held))
        medians = [float(np.median(lines.misfit(lines.predicted(plant)))) for lines in few]
        return cls(order, zeros, medians[0], medians[1], score)


@dataclass(frozen=True)
class RigidBody:
    """u = mass·y″ + viscous·y′ + coulomb·sign(y′) + offset, in the units of u and y."""

    mass: float
    viscous: float
    coulomb: float
    offset: float


@dataclass(frozen=True, eq=False)
class Traces:
    """What a fit in time compared, as (samples, channels).

    Attributes:
        simulated: The model's y; None if it is too unstable to simulate. For a rigid body, its u.
    """

    u: Floats
    y: Floats
    simulated: Floats | None


def relative_error_bound(plant: Plant, response: Response) -> tuple[Floats, Floats]:
    """The error and two deviations, relative to the model: the most of it at and beside each line."""
    predicted = response.predicted(plant)
    bound = (np.abs(response.value - predicted) + 2 * response.deviation) / np.abs(predicted)
    hertz = response.thinned(_MOST_LINES).frequency
    cells = np.maximum.reduceat(bound, np.searchsorted(response.frequency, hertz))
    padded = np.pad(cells, 1, mode="edge")
    return hertz, np.max([padded[:-2], cells, padded[2:]], axis=0)


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """What `identify` found.

    Attributes:
        plant: The continuous model, without the hold and the driver's delay.
        method: "ml" or "svf"; "friction" for a rigid body.
        response: The measured lines, each with its standard deviation. Of several channels, those
            from the first input to the first output.
        uncertainty: Frequencies in Hz, and a bound on the model's relative error at each.
        misfit: Of the model, on all the data.
        validation: Of a model of the same structure, on data that it was not fitted to.
        validated_on: Words for those data.
        orders: The structures that were tried. The one with score 0 is suggested.
        period: The seconds between samples; None for a frequency response.
        unit: Of the response, if known.
        notes: What the user should know.
        operating_point: The input and output at which a time series shows it to rest, unless 0.
        domain: "time" or "frequency": where the model was fitted.
        deviations: The standard deviation of each root, of the gains and of the delay.
        traces: The signals of a fit in time.
        rigid_body, rigid_body_deviation: What `friction` found, and its standard deviations.
        inputs, outputs: The names of the channels, if they have any.
    """

    plant: Plant
    method: str
    response: Response
    uncertainty: tuple[Floats, Floats]
    misfit: Misfit
    validation: Misfit
    validated_on: str
    orders: tuple[Candidate, ...]
    period: float | None = None
    unit: str = ""
    notes: tuple[str, ...] = ()
    operating_point: dict[str, Any] | None = None
    domain: str = "frequency"
    deviations: Deviations | None = None
    traces: Traces | None = None
    rigid_body: RigidBody | None = None
    rigid_body_deviation: RigidBody | None = None
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()

    @property
    def zeros(self) -> Complexes:
        """In rad/s. With several inputs and as many outputs, the transmission zeros."""
        return zeros_of(self.plant)

    @property
    def poles(self) -> Complexes:
        """In rad/s."""
        return poles_of(self.plant)

    @property
    def gain(self) -> float:
        """As in gain · ∏(s − zeros) / ∏(s − poles); NaN with several inputs or outputs."""
        return self.plant.system.gain if isinstance(self.plant.system, Roots) else np.nan

    @property
    def steady_gain(self) -> Any:
        """The output for each unit of a steady input, with a row for each of several outputs.

        It is None if the model integrates.
        """
        return _plain(steady_gain_of(self.plant))

    @property
    def steady_gain_deviation(self) -> Any:
        """The standard deviation of `steady_gain`."""
        return _plain(self.deviations.steady_gain if self.deviations else None)

    @property
    def delay(self) -> float:
        """The plant's own, in seconds."""
        return self.plant.delay

    @property
    def suggested(self) -> Candidate:
        return min(self.orders, key=lambda candidate: candidate.score)

    def __repr__(self) -> str:
        return (
            f"Identification(order={len(self.poles)}, zeros={len(self.zeros)}, "
            f"delay={self.delay:.4g}, median misfit={self.misfit.median:.3g})"
        )

    def as_dict(self) -> dict[str, Any]:
        """What `forerun identify --json` prints."""
        system, spread = self.plant.system, self.deviations
        return {
            "method": self.method,
            "domain": self.domain,
            "inputs": list(self.inputs),
            "outputs": list(self.outputs),
            "order": len(self.poles),
            "zeros": _pairs(self.zeros),
            "poles": _pairs(self.poles),
            "gain": self.gain if isinstance(system, Roots) else None,
            "state_space": _matrices(system) if isinstance(system, StateSpace) else None,
            "delay": self.delay,
            "steady_gain": self.steady_gain,
            "steady_gain_deviation": self.steady_gain_deviation,
            "deviations": spread
            and {
                "zeros": _pairs(spread.zeros),
                "poles": _pairs(spread.poles),
                "gain": spread.gain if isinstance(system, Roots) else None,
                "delay": spread.delay,
            },
            "rigid_body": self.rigid_body and asdict(self.rigid_body),
            "rigid_body_deviation": self.rigid_body_deviation and asdict(self.rigid_body_deviation),
            "driver_delay": self.response.io_delay,
            "operating_point": self.operating_point,
            "period": self.period,
            "band": self.response.frequency[[0, -1]].tolist(),
            "misfit": asdict(self.misfit),
            "validation": asdict(self.validation) | {"on": self.validated_on},
            "suggested_order": self.suggested.order,
            "suggested_zeros": self.suggested.zeros,
            "orders": [asdict(candidate) for candidate in self.orders],
            "notes": list(self.notes),
        }


def _plain(matrix: Floats | None) -> Any:
    return None if matrix is None else number_or_lists(matrix)


def _pairs(roots: Complexes) -> list[list[float]]:
    return [[float(root.real), float(root.imag)] for root in roots]


def _matrices(system: StateSpace) -> dict[str, Any]:
    return {name: getattr(system, name.lower()).tolist() for name in "ABCD"}
