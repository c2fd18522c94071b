"""The update of iterative learning control: a stable inverse behind a zero-phase filter.

A correction d to the tape lowers the error by J·d, where J is the process sensitivity. After a trial
with error e, the next correction is

    Q·(d + J⁻¹·e),    Q = |J|² / (|J|²·(1 + (f/cutoff)¹²) + floor²).

J⁻¹ is not causal where the plant has unstable zeros, and a tape has a first row. Cutting the
inverse off there would lose an impulse, and push an integrating plant away. So the filter is split
as Wiener and Hopf split it, into a backward and a forward half, and the cut is made between them:
of all corrections that begin at the first row, that gives the best. With several axes J is a matrix,
and |J|² is JᴴJ.
"""

import math
from dataclasses import dataclass

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.offline_design.learning.process import Spectra, adjoint, applied, minimum_phase
from forerun.offline_design.model import Model
from forerun.offline_design.single_output import continuous_roots
from forerun.plan import Limits

#: w(x) = Σ weight·cos(multiple·π·x) falls from 1 to 0 with three derivatives 0 at both ends.
FADE = {0: 1 / 2, 1: 9 / 16, 3: -1 / 16}

_FILTER_POWER = 12
# Of |J| near the cutoff. It bounds the inverse at an antiresonance.
_FLOOR = 1e-3
# The default filter changes the reference by no more than this share of its size.
_REFERENCE_LOSS = 1e-4


def fade(length: int, start: int, ticks: int) -> Floats:
    """`length` weights: 1 up to `start`, and 0 from `ticks` later."""
    x = np.clip((np.arange(length) - start) / ticks, 0, 1)
    return np.asarray(sum(w * np.cos(multiple * math.pi * x) for multiple, w in FADE.items()))


def default_cutoff(twice: Floats, period: float, crossover: float) -> float:
    """The lowest cutoff, in Hz, that passes the reference, given for `twice` the duration.

    A model is least sure at high frequencies, so a rough reference is followed only up to a tenth
    of the loop's rate, unless that is where most of it lies.
    """
    r = twice[: len(twice) // 2]
    faded = twice * fade(len(twice), len(r), len(r))
    size = 1 << (2 * len(faded)).bit_length()
    spectrum, angles = np.fft.rfft(faded, size), 2 * math.pi * np.fft.rfftfreq(size)

    def lowest(share: float, order: float) -> float:
        low, high = 1 / size, 0.45
        for _ in range(10):
            middle = math.sqrt(low * high)
            lost = np.fft.irfft(spectrum * (1 - 1 / _roll_off(angles, middle)))[: len(r)]
            passes = np.linalg.norm(lost, order) < share * np.linalg.norm(r, order)
            low, high = (low, middle) if passes else (middle, high)
        return high

    usual = max(0.1, 2 * lowest(0.1, 2)) if r.any() else 0.1
    cycles = min(max(lowest(_REFERENCE_LOSS, math.inf), 2 * crossover * period), usual, 0.45)
    return float(f"{cycles / period:.3g}")


def learning_lead(model: Model, cutoff: float) -> float:
    """Seconds by which a correction must be able to precede the error that it removes."""
    zeros = continuous_roots(model)[0]
    # A zero that is all but undamped rings too long to wait for, and the floor takes care of it.
    felt = (zeros.real > 0.01 * np.abs(zeros)) & (np.abs(zeros) < 4 * math.pi * cutoff)
    return float(12 / zeros[felt].real.min(initial=math.inf) + 6 / cutoff + model.delay)


@dataclass(frozen=True)
class TrialWindow:
    """A trial's first ticks, counted from its start.

    Attributes:
        judged: The experiment's own, whose error counts.
        run_out: The error's weight fades over this many more, and then the correction does.
    """

    judged: int
    run_out: int

    @property
    def ticks(self) -> int:
        return self.judged + 2 * self.run_out


class Learner:
    """Improves a tape. Tapes and errors have a row for each tick of the window.

    Args:
        process: The process sensitivity, at the points of `Spectra` for the window.
        directions: As (input, any): the ways in which a correction may be spread over the inputs.
        initial: The tape of the first trial. The filter acts only on what is added to it.
        cycles: The cutoff, in cycles a tick.
    """

    def __init__(
        self,
        process: Complexes,
        directions: Floats,
        limits: Limits,
        initial: Floats,
        window: TrialWindow,
        cycles: float,
        period: float,
    ) -> None:
        self._directions, self._initial, self._window = directions, initial, window
        self._range, self._step = limits.input_range, limits.slew * period * (1 - 1e-9)
        self._spectra = Spectra(window.ticks)
        angles = self._spectra.angles
        near = np.searchsorted(angles, 2 * math.pi * cycles * np.linspace(0.5, 1, 33)).clip(
            1, len(angles) - 1
        )
        # Every output's error counts alike, whatever its unit.
        self._weights = 1 / np.median(np.linalg.norm(process[near] @ directions, axis=2), axis=0)
        self._process = process * self._weights[:, None]
        own = self._process @ directions
        floors = _FLOOR * np.median(np.linalg.norm(own[near], axis=1), axis=0)
        power = adjoint(own) @ own * _roll_off(angles, cycles)[:, None, None] + np.diag(floors**2)
        self._forward = np.linalg.inv(minimum_phase(power))
        self._backward = adjoint(own @ self._forward)

    def improve(self, tape: Floats, error: Floats) -> tuple[Floats, bool]:
        """The tape to follow one that gave `error`, and whether the limits held it back."""
        spectra, judged, run_out = self._spectra, self._window.judged, self._window.run_out
        error = error.reshape(len(tape), -1) * self._weights
        wanted = applied(self._process, spectra.of(tape - self._initial))
        wanted = wanted + spectra.of(error * fade(len(error), judged, run_out)[:, None])
        halfway = np.fft.irfft(applied(self._backward, wanted), axis=0)
        halfway[-spectra.size // 3 :] = 0  # the time before the first row
        correction = spectra.signal(applied(self._forward, np.fft.rfft(halfway, axis=0)))
        correction *= fade(len(error), judged + run_out, run_out)[:, None]
        free = self._initial + correction @ self._directions.T
        if np.array_equal(self._limited(free), free):
            return free, False

        def predicted(candidate: Floats) -> float:
            effect = spectra.signal(applied(self._process, spectra.of(candidate - tape)))
            return float(np.linalg.norm((error - effect)[:judged]))

        steps = [self._limited(tape + 0.5**halvings * (free - tape)) for halvings in range(6)]
        return min([tape, *steps], key=predicted), True

    def _limited(self, tape: Floats) -> Floats:
        tape = np.clip(tape, *self._range)
        if (np.abs(np.diff(tape, axis=0)) > self._step).any():
            for row in range(1, len(tape)):
                tape[row] = tape[row].clip(tape[row - 1] - self._step, tape[row - 1] + self._step)
        return tape


def _roll_off(angles: Floats, cycles: float) -> Floats:
    """1/Q of a Butterworth filter run both ways, whose cutoff is `cycles` a tick."""
    return np.asarray(1 + (np.sin(angles / 2) / math.sin(math.pi * cycles)) ** _FILTER_POWER)
