"""The kinds of controller that are tried, each up to its overall gain.

The unit of time is the tick. Numbers are columns, with a row for each candidate.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.offline_design.feedback import continuous_pid

# Below this share of the proportional term at the crossover, the derivative is left out.
_LEAST_DERIVATIVE = 0.03
# A derivative's filter, with the inverse of the crossover as the unit of time.
_LAGS = (0.1, 3.0)

Numbers = tuple[Floats, ...]


class Structure(ABC):
    """`ranges` are those of its genes."""

    ranges: list[tuple[float, float]]
    #: What the user should know of a loop of this kind.
    note = ""

    @abstractmethod
    def numbers(self, crossover: Floats, genes: Floats) -> Numbers: ...

    @abstractmethod
    def paths(self, numbers: Numbers, s: Complexes) -> tuple[Complexes, Any]:
        """The response to the position's reading, and that to a velocity sensor's."""

    @abstractmethod
    def integral(self, numbers: Numbers) -> Floats:
        """The coefficient of 1/s."""

    @abstractmethod
    def table(self, numbers: Numbers, gain: float, period: float) -> dict[str, Any]:
        """The keys of [feedback] for one candidate."""

    def parts(self, numbers: Numbers) -> Any:
        """How many terms that could have been left out it uses."""
        return 0


class Pid(Structure):
    """The genes are ki/kp, kd/kp and the filter, with the crossover as the unit of frequency."""

    def __init__(self) -> None:
        self.ranges = [(0.1, 30), (_LEAST_DERIVATIVE / 3, 10), _LAGS]

    def numbers(self, crossover: Floats, genes: Floats) -> Numbers:
        integral, derivative, lag = genes
        # The zeros keep a damping of 0.7: the closed loop's slowest poles end up near them.
        derivative = np.minimum(derivative, 0.5 / integral)
        kd = np.where(derivative < _LEAST_DERIVATIVE, 0, derivative / crossover)
        return np.ones_like(kd), integral * crossover, kd, np.maximum(lag / crossover, 0.5)

    def paths(self, numbers: Numbers, s: Complexes) -> tuple[Complexes, Any]:
        above, below = continuous_pid(*numbers)
        return np.polyval(above, s) / np.polyval(below, s), 0.0

    def integral(self, numbers: Numbers) -> Floats:
        return numbers[1]

    def parts(self, numbers: Numbers) -> Any:
        return numbers[2][:, 0] > 0

    def table(self, numbers: Numbers, gain: float, period: float) -> dict[str, Any]:
        kp, ki, kd, lag = (each.item() for each in numbers)
        values = {"kp": gain * kp, "ki": gain * ki / period, "kd": gain * kd * period}
        values["derivative_filter"] = lag * period if kd else 0.0
        return {key: rounded(value) for key, value in values.items()}


class PidOnResonance(Pid):
    """A PID whose two zeros lie on a pair of the plant's poles, as a type III compensator's do.

    The genes are the zeros' frequency over that of the poles, their damping, and the filter.
    """

    note = "The PID's zeros cancel a resonance, so a disturbance still makes it ring."

    def __init__(self, pole: complex) -> None:
        self._speed = 2 * math.tan(abs(pole) / 2)  # which Tustin's rule takes to the pole's
        damping = max(-pole.real / abs(pole), 0.02)
        self.ranges = [(0.6, 1.02), (damping, max(damping, 0.7) + 0.01), (0.02, _LAGS[1])]

    def numbers(self, crossover: Floats, genes: Floats) -> Numbers:
        speed, damping = genes[0] * self._speed, genes[1]
        lag = np.maximum(np.minimum(genes[2] / crossover, 2 * damping / speed), 0.5)
        kp = np.maximum(2 * damping / speed - lag, 0)
        return kp, np.ones_like(kp), 1 / speed**2 - kp * lag, lag


@dataclass
class PositionAndVelocity(Structure):
    """A proportional position loop around a PI velocity loop.

    The genes are position_kp and velocity_ki/velocity_kp, both well below the crossover as a drive's
    manual has them, and the filter of a velocity that is estimated.
    """

    has_sensor: bool

    def __post_init__(self) -> None:
        self.ranges = [(0.15, 0.5), (0.1, 3.0), *[(0.02, _LAGS[1])] * (not self.has_sensor)]

    def numbers(self, crossover: Floats, genes: Floats) -> Numbers:
        lags = np.maximum(genes[2:] / crossover, 0.5)
        return genes[0] * crossover, genes[1] * crossover, *lags

    def paths(self, numbers: Numbers, s: Complexes) -> tuple[Complexes, Any]:
        position, inner = numbers[0], 1 + numbers[1] / s
        if self.has_sensor:
            return position * inner, inner
        return (position + s / (numbers[2] * s + 1)) * inner, 0.0

    def integral(self, numbers: Numbers) -> Floats:
        return np.full_like(numbers[0], np.inf)  # its range keeps enough

    def table(self, numbers: Numbers, gain: float, period: float) -> dict[str, Any]:
        position, integral, *lag = (each.item() for each in numbers)
        values = {"position_kp": position / period, "velocity_kp": gain * period}
        values["velocity_ki"] = gain * integral
        if lag:
            values["velocity_filter"] = lag[0] * period
        sensor = {"velocity_output": 2} if self.has_sensor else {}
        return {"cascade": {key: rounded(value) for key, value in values.items()} | sensor}


def rounded(value: float, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}") + 0.0  # which turns −0 into 0
