"""The loop gain of many controllers with notches at once, as Bode curves."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.errors import DesignError
from forerun.offline_design.feedback import MARGINAL
from forerun.offline_design.linear import evaluate
from forerun.offline_design.model import Model
from forerun.offline_design.single_output import continuous_roots
from forerun.offline_design.tuning.sensing import Sensing
from forerun.offline_design.tuning.structures import Numbers, Structure, rounded

_POINTS_A_DECADE = 40
_PHASE_STEP = 0.2
# The curves follow a ray just outside the unit circle, so that undamped roots count as stable.
_TILT = 1e-5
_RESONANT, _MOST_NOTCHES = 0.3, 4
# A notch's pole damping. None is narrow, since a real resonance moves; 0 stands for no notch.
_WIDTHS = (0.0, 0.0, 0.0, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0)


@dataclass(frozen=True)
class CandidateLoops:
    """Candidate controllers, one to a row. Each has a loop gain of 1 at its crossover.

    Attributes:
        crossover: In radians a tick.
        numbers, gain: Those of its structure, and the factor on the whole.
        widths: For each resonance, an index into the notch widths.
        size: ln |L| on the grid.
        phase: Of L, unwrapped so that a stable loop crosses over between −π and π.
        crossover_phase: The same at the crossover.
        integral_share: The integral term's share of the PID's gain at the crossover.
        parts: How many notches and derivatives it uses.
        kick: The input's jump for one step of the sensors.
        noise: The controller's gain on the grid, times the sensors' noise.
    """

    crossover: Floats
    numbers: Numbers
    gain: Floats
    widths: Any
    size: Floats
    phase: Floats
    crossover_phase: Floats
    integral_share: Floats
    parts: Floats
    kick: Floats
    noise: Floats


class LoopFamily:
    """All the loops that a controller with notches closes around one sampled plant.

    The plant's second output, if it has one, is the velocity.
    """

    def __init__(self, whole: Model, sensing: Sensing, bandwidth: float | None = None) -> None:
        self.period = period = whole.period
        self.sensing, model = sensing, whole.tracked_part
        zeros, poles = (roots * period for roots in continuous_roots(model))
        if (np.abs(zeros) <= MARGINAL).any():
            raise DesignError(
                "[plant] has a zero at s = 0, so no controller can hold its output at a setpoint. "
                "Tune on a model whose output is the integral of this one."
            )
        speeds = np.abs(np.concatenate([zeros, poles]))
        slowest = min(speeds[speeds > MARGINAL].min(initial=0.1), 1 / (1 + model.delay / period))
        self.slowest_crossover = min(slowest / 30, 2 * math.pi * period * (bandwidth or math.inf))
        self.angles, response = _resolved_response(
            model, np.concatenate([zeros, poles]), self.slowest_crossover / 10
        )
        self._logs = np.log(self.angles)
        self._s = 2j * np.tan(self.angles / 2)
        # From the position to the velocity's reading, in a tick.
        both = evaluate(whole.sampled.system, np.exp((_TILT + 1j) * self.angles))[:, :, 0]
        self._velocity = both[:, -1] / both[:, 0] * period

        # Nyquist's criterion fixes where the phase starts, and with it the controller's sign.
        moving = np.abs(poles) > MARGINAL
        unstable = (poles.real > _TILT * np.abs(poles)) & moving
        start = -math.pi * (unstable.sum() + (~moving).sum() / 2)
        phase = np.unwrap(np.angle(response))
        half_turns = round((phase[0] - start) / math.pi)
        self._sign = -1 if half_turns % 2 else 1
        phase -= half_turns * math.pi + self.angles * model.sampled.delay_ticks
        self._plant = np.log(np.abs(response)) + 1j * phase

        damping = -poles.real / np.maximum(np.abs(poles), MARGINAL)
        sharp = (poles.imag > 0) & (np.abs(poles) < 0.9 * math.pi) & ~unstable
        resonant = poles[sharp & (damping < _RESONANT)]
        # Zeros on the slowest pair leave an integrator, which is a good loop if nothing else is slow.
        slowest_pair = sorted(poles[sharp & (damping < 0.7)], key=abs)[:1]
        self.cancellable = [p for p in slowest_pair if (np.abs(poles) < 0.99 * abs(p)).sum() == 0]
        peaks = np.interp(np.abs(resonant), self.angles, self._plant.real)
        self._resonances = sorted(resonant[np.argsort(-peaks)[:_MOST_NOTCHES]], key=abs)
        self._notches = [
            np.array([self._notch_curve(pole, width) for width in _WIDTHS])
            for pole in self._resonances
        ]

    def bounds(
        self, structure: Structure, slowest: float, fastest: float
    ) -> list[tuple[float, float]]:
        """Of the genes that `shapes` takes, for a crossover in that range of radians a tick.

        They are the logarithms of the crossover and of the structure's genes; then a width for each
        notch.
        """
        ranges = [(slowest, fastest), *structure.ranges]
        widths = [(0.0, len(_WIDTHS) - 1e-9)] * len(self._notches)
        return [(math.log(low), math.log(high)) for low, high in ranges] + widths

    def shapes(self, structure: Structure, genes: Floats) -> CandidateLoops:
        """`genes` has a column for each candidate."""
        own = 1 + len(structure.ranges)
        crossover = np.exp(genes[0, :, None])
        numbers = structure.numbers(crossover, np.exp(genes[1:own, :, None]))
        # A resonance within the bandwidth is for the loop to damp. Notched, it would ring on.
        beyond = np.abs(self._resonances).reshape(-1, 1) > 1.5 * crossover.T
        widths = genes[own:].astype(int) * beyond
        notches = np.zeros((len(crossover), len(self.angles)), dtype=complex)
        for curves, width in zip(self._notches, widths, strict=True):
            notches += curves[width]
        of_position, of_velocity = structure.paths(numbers, self._s)
        controller = of_position + of_velocity * self._velocity
        curve = self._plant + notches + np.log(controller)
        if np.any(of_velocity):  # two integrators lag by 180°, and a sensor may turn it further
            turned = np.unwrap(np.angle(controller * self._s), axis=1) - math.pi / 2
            curve += 1j * (turned - np.angle(controller))
        place = np.interp(np.log(crossover), self._logs, np.arange(len(self._logs)))
        left, rows = place.astype(int), np.arange(len(crossover))[:, None]

        def at_crossover(curves: Complexes) -> Any:
            return np.asarray(
                curves[rows, left] + (place - left) * (curves[rows, left + 1] - curves[rows, left])
            )

        there = at_crossover(curve)
        gain, sensing = np.exp(-there.real), self.sensing
        # Within one tick a controller answers as at s = 2, and a notch passes all.
        jumps = np.abs(np.broadcast_arrays(*structure.paths(numbers, np.array(2.0))))
        steps, noises = (
            np.append(each, 0)[:2] * [1, self.period] for each in (sensing.step, sensing.noise)
        )
        noise = np.hypot(noises[0] * np.abs(of_position), noises[1] * np.abs(of_velocity))
        return CandidateLoops(
            crossover=crossover[:, 0],
            numbers=numbers,
            gain=self._sign * gain[:, 0],
            widths=widths.T,
            size=curve.real - there.real,
            phase=curve.imag,
            crossover_phase=there.imag[:, 0],
            integral_share=(
                structure.integral(numbers) / crossover / at_crossover(np.abs(controller))
            )[:, 0],
            parts=(np.take(_WIDTHS, widths) > 0).sum(axis=0) + structure.parts(numbers),
            kick=(gain * (steps[0] * jumps[0] + steps[1] * jumps[1]))[:, 0],
            noise=gain * noise * np.exp(notches.real) if noises.any() else noise[:, :0],
        )

    def table(self, structure: Structure, shapes: CandidateLoops) -> dict[str, Any]:
        """The only candidate as a [feedback] table, rounded as it will be printed."""
        filters = [
            self._notch(pole, _WIDTHS[width])
            for pole, width in zip(self._resonances, shapes.widths[0], strict=True)
            if _WIDTHS[width]
        ]
        return structure.table(shapes.numbers, shapes.gain[0], self.period) | {"filters": filters}

    def _notch(self, pole: complex, width: float) -> dict[str, Any]:
        # An undamped resonance is not cancelled outright, which would leave it ringing for ever.
        depth = max(-pole.real / abs(pole), 0.002)
        notch = {
            "kind": "notch",
            "frequency": rounded(abs(pole) / (2 * math.pi * self.period), 5),
            "zero_damping": rounded(depth, 3),
            "pole_damping": width,
        }
        # Tustin's rule moves a notch by angle²/12 of its frequency.
        return notch | ({"prewarp": True} if abs(pole) ** 2 / 12 > depth / 20 else {})

    def _notch_curve(self, pole: complex, width: float) -> Complexes:
        if not width:
            return np.zeros(len(self.angles), dtype=complex)
        notch = self._notch(pole, width)
        angle = 2 * math.pi * notch["frequency"] * self.period
        s = self._s / (2 * math.tan(angle / 2) if "prewarp" in notch else angle)
        above, below = (s * s + 2 * ratio * s + 1 for ratio in (notch["zero_damping"], width))
        return np.asarray(np.log(above / below))


def _resolved_response(model: Model, roots: Complexes, lowest: float) -> tuple[Floats, Complexes]:
    """Angles up to π, and the response without whole ticks of delay, in small steps of phase."""
    highest = math.pi * (1 - 1e-6)
    count = math.ceil(_POINTS_A_DECADE * math.log10(highest / lowest))
    sharp = roots[(roots.imag > 0) & (np.abs(roots.real) < 0.1 * roots.imag)]
    aliased = np.abs(np.angle(np.exp(1j * sharp.imag)))
    spreads = np.maximum(np.abs(sharp.real), _TILT * aliased)
    near = (aliased[:, None] + spreads[:, None] * [-3, -1, 0, 1, 3]).ravel()
    near = near[(near > lowest) & (near < highest)]
    angles = np.union1d(np.geomspace(lowest, highest, count), near)

    def response(at: Floats) -> Complexes:
        return evaluate(model.sampled.system, np.exp((_TILT + 1j) * at))[:, 0, 0]

    values = response(angles)
    for _ in range(14):
        coarse = np.flatnonzero(np.abs(np.angle(values[1:] / values[:-1])) > _PHASE_STEP)
        if not 0 < len(coarse) < 2000:
            break
        middles = (angles[coarse] + angles[coarse + 1]) / 2
        angles = np.insert(angles, coarse + 1, middles)
        values = np.insert(values, coarse + 1, response(middles))
    return angles, values
