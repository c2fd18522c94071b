"""The closed loop's answer to a change of the feedforward, as a product of spectra.

With feedback on r − y, a correction d lowers the error by J·d, where J = P/(1 + PC) is the process
sensitivity.
"""

import math

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.offline_design.feedback import controller_response, target_responses
from forerun.offline_design.model import Model, sampled_response
from forerun.offline_design.transfer import estimator_responses
from forerun.plan import Feedback

# Signals are damped by e to this power along the FFT's length, so that nothing wraps round.
_DAMPING = 18.0
_MOST_ROUNDS = 60


class Spectra:
    """Transforms signals of `ticks` rows, such that a product with a response filters them from rest.

    Attributes:
        angles: In radians a tick.
        points: The same, moved outside the unit circle by the damping. Responses are taken there.
    """

    def __init__(self, ticks: int, least: int = 4096) -> None:
        self.ticks, self.size = ticks, 1 << max(3 * ticks, least).bit_length()
        self._damping = np.exp(-_DAMPING / self.size * np.arange(self.size))
        self.angles = 2 * math.pi * np.fft.rfftfreq(self.size)
        self.points = self.angles - 1j * _DAMPING / self.size

    def of(self, signal: Floats) -> Complexes:
        return np.fft.rfft((signal.T * self._damping[: len(signal)]).T, self.size, axis=0)

    def signal(self, spectrum: Complexes) -> Floats:
        damped = np.fft.irfft(spectrum, axis=0)[: self.ticks]
        return np.asarray((damped.T / self._damping[: self.ticks]).T)


def applied(response: Complexes, spectrum: Complexes) -> Complexes:
    """Each frequency's matrix times its vector."""
    return np.asarray(np.einsum("fij,fj->fi", response, spectrum))


def process_sensitivity(model: Model, feedback: Feedback, angles: Complexes) -> Complexes:
    """From the feedforward to the tracked outputs, as (angle, output, input)."""
    plant = sampled_response(model.sampled, angles)
    controller, reached = controller_response(feedback, model.period, angles), plant
    if feedback.estimator:  # a tape moves the untracked outputs' targets too
        moved = estimator_responses(feedback, angles)[0]
        on_target = target_responses(feedback, model.period, angles)[0]
        reached = reached + plant @ (controller + on_target) @ moved
    outputs = np.linalg.solve(np.eye(model.outputs) + plant @ controller, reached)
    return np.asarray(outputs[:, model.tracked_outputs])


def adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(1, 2)


def minimum_phase(power: Complexes) -> Complexes:
    """The causal and causally invertible H for which HᴴH is `power`.

    Each diagonal entry is factored through its cepstrum. The coupling that is left has a small range,
    and is factored by Wilson's iteration (1972).
    """
    count = power.shape[1]
    sizes = np.exp(_causal_part(np.log(np.einsum("fii->fi", power).real)))
    coupling = power / (sizes.conj()[:, :, None] * sizes[:, None])
    factor = np.eye(count) + 0 * coupling
    for _ in range(_MOST_ROUNDS):
        inverse = np.linalg.inv(factor)
        left = adjoint(inverse) @ coupling @ inverse
        if np.abs(left - np.eye(count)).max() < 1e-8:
            break
        factor = _causal_part(left + np.eye(count)) @ factor
    return np.asarray(factor * sizes[:, None])


def _causal_part(spectrum: Complexes) -> Complexes:
    """The part that, with its adjoint, adds up to the whole."""
    lags = np.fft.irfft(spectrum, axis=0)
    half = len(lags) // 2
    lags[[0, half]] /= 2
    lags[half + 1 :] = 0
    return np.fft.rfft(lags, axis=0)
