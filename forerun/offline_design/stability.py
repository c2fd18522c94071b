"""Stability and margins of the sampled loop, delay included."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from forerun.arrays import Complexes, Floats, Integers
from forerun.errors import DesignError
from forerun.lti.polynomial_roots import ON_BOUNDARY
from forerun.offline_design.feedback import behind_queue, controller_system
from forerun.offline_design.linear import eigenvalues, evaluate
from forerun.offline_design.loop_poles import Stability, Verdict, loop_stability, plant_stability
from forerun.offline_design.model import sampled_response
from forerun.plan import Feedback, SampledPlant
from forerun.plant import StateSpace


@dataclass(frozen=True)
class Margins:
    """A margin is None where the loop has no such crossing, or several inputs and outputs.

    Attributes:
        spectral_radius: The largest modulus of the closed loop's poles.
        stability: "stable", "unstable", or "undecided" where rounding errors could turn it.
        gain_margin_db: By how much the gain can rise; `lower_gain_margin_db`, fall.
        crossover_hz: Where the phase margin is least.
        peak_sensitivity: The largest singular value of (I + L)⁻¹.
    """

    spectral_radius: float
    stability: Verdict
    gain_margin_db: float | None = None
    gain_margin_hz: float | None = None
    lower_gain_margin_db: float | None = None
    lower_gain_margin_hz: float | None = None
    phase_margin_deg: float | None = None
    crossover_hz: float | None = None
    peak_sensitivity: float | None = None

    @property
    def is_stable(self) -> bool:
        return self.stability == "stable"


def closed_loop_stability(plant: SampledPlant, feedback: Feedback, period: float) -> Stability:
    controller, system = controller_system(feedback, period), plant.system
    if _is_idle(controller):
        return plant_stability(system)
    # Each tick of delay adds a pole for each signal, so the loop is broken where they are fewest.
    loop = controller.then(system) if system.outputs <= system.inputs else system.then(controller)
    return loop_stability(loop, behind_queue(plant, feedback).delay_ticks)


def loop_response(
    plant: SampledPlant, feedback: Feedback, period: float
) -> Callable[[Floats], Complexes]:
    """The loop gain as a function of radians a tick, broken where the signals are fewest."""
    controller, plant = controller_system(feedback, period), behind_queue(plant, feedback)

    def response(angles: Floats) -> Complexes:
        p, c = sampled_response(plant, angles), evaluate(controller, np.exp(1j * angles))
        return p @ c if plant.system.outputs <= plant.system.inputs else c @ p

    return response


def frequency_grid(*systems: StateSpace, delay_ticks: int = 0) -> Floats:
    """Radians a tick, up to π, dense enough to step over no resonance of the discrete `systems`."""
    poles = np.concatenate([eigenvalues(system.a) for system in systems])
    logs = np.log(poles[np.abs(poles) > 1e-12])
    slowest = np.abs(logs[np.abs(logs) > 1e-7]).min(initial=1e-3)
    spread = np.sinh(np.linspace(-4, 4, 32))
    near = [each.imag + max(abs(each.real), 1e-8) * spread for each in logs[logs.imag > 0]]
    wide = np.geomspace(slowest / 100, math.pi, 800), np.linspace(0, math.pi, 8 * delay_ticks + 2)
    angles = np.unique(np.concatenate([*wide, *near]))
    return angles[(angles > 0) & (angles <= math.pi)]


def find_margins(plant: SampledPlant, feedback: Feedback, period: float) -> Margins:
    poles = closed_loop_stability(plant, feedback, period)
    if _is_idle(controller_system(feedback, period)):
        return Margins(poles.radius, poles.verdict)
    response = loop_response(plant, feedback, period)
    return _margins(response, _margin_grid(plant, feedback, period), poles, period)


def cascade_findings(plant: SampledPlant, feedback: Feedback, period: float) -> dict[str, object]:
    """Of a cascade on one input: its velocity loop alone, and its position loop around that."""
    cascade = feedback.cascade
    if not cascade or plant.system.inputs > 1:
        return {}
    alone = replace(feedback, cascade=replace(cascade, gains=cascade.gains * [[0], [0], [1], [1]]))
    whole, velocity = (loop_response(plant, each, period) for each in (feedback, alone))

    def position(angles: Floats) -> Complexes:
        inner = velocity(angles)
        return (whole(angles) - inner) / (1 + inner)

    angles, found = _margin_grid(plant, feedback, period), {}
    for name, response, closed in (("velocity", velocity, alone), ("position", position, feedback)):
        poles = closed_loop_stability(plant, closed, period)
        margins = asdict(_margins(response, angles, poles, period))
        keys = ("crossover_hz", "phase_margin_deg", "gain_margin_db")
        found[f"{name}_loop"] = {key: margins[key] for key in keys if margins[key] is not None}
    return dict(found)


def axis_margins(
    plant: SampledPlant, feedback: Feedback, period: float, outputs: Integers
) -> list[Margins]:
    """Of the loop that is broken at each of `outputs`, while all others stay closed.

    Such margins miss a fault in several loops at once. So each peak sensitivity is that of the whole,
    with the outputs scaled to make it least, since their units may differ.
    """
    controller, late = controller_system(feedback, period), behind_queue(plant, feedback)
    poles, angles = (
        closed_loop_stability(plant, feedback, period),
        _margin_grid(plant, feedback, period),
    )

    def sensitivity(at: Floats) -> Complexes:
        loop = sampled_response(late, at) @ evaluate(controller, np.exp(1j * at))
        return np.linalg.inv(np.eye(loop.shape[1]) + loop)[:, outputs][:, :, outputs]

    def of_axis(place: int) -> Margins:
        own = slice(place, place + 1)
        return _margins(lambda at: 1 / sensitivity(at)[:, own, own] - 1, angles, poles, period)

    whole, scales = sensitivity(angles), np.ones(len(outputs))
    across = (np.abs(whole) ** 2).max(axis=0) * (1 - np.eye(len(outputs))) + 1e-12
    for place in [*range(len(outputs))] * 10:  # Osborne's balancing
        scales[place] = np.sqrt(across[:, place] @ scales / (across[place] @ (1 / scales)))
    scaled = whole * np.sqrt(scales[:, None] / scales)
    peak = float(np.linalg.svd(scaled, compute_uv=False).max())
    return [replace(of_axis(place), peak_sensitivity=peak) for place in range(len(outputs))]


def _margin_grid(plant: SampledPlant, feedback: Feedback, period: float) -> Floats:
    controller, delay = (
        controller_system(feedback, period),
        behind_queue(plant, feedback).delay_ticks,
    )
    # Just short of π, where a real system's phase is exactly 0 or 180° and would not cross.
    return frequency_grid(plant.system, controller, delay_ticks=delay) * (1 - 1e-9)


def _margins(
    response: Callable[[Floats], Complexes], angles: Floats, poles: Stability, period: float
) -> Margins:
    loop = response(angles)
    distance = np.linalg.svd(np.eye(loop.shape[1]) + loop, compute_uv=False)[:, -1]
    found = {"peak_sensitivity": float(1 / max(distance.min(), 1e-300))}
    if loop.shape[1] > 1:
        return Margins(poles.radius, poles.verdict, **found)

    def crossings(measure: Callable[[Complexes], Floats]) -> Floats:
        signs = np.signbit(measure(loop[:, 0, 0]))
        at = np.flatnonzero(signs[:-1] != signs[1:])
        low, high = angles[at], angles[at + 1]
        for _ in range(20):
            middle = (low + high) / 2
            above = np.signbit(measure(response(middle)[:, 0, 0])) == signs[at]
            low, high = np.where(above, middle, low), np.where(above, high, middle)
        return low

    hertz = 1 / (2 * math.pi * period)
    if len(unity := crossings(lambda gain: np.abs(gain) - 1)):
        phases = np.degrees(np.angle(-response(unity)[:, 0, 0]))
        least = np.abs(phases).argmin()
        margin = abs(phases[least]) if poles.is_stable else phases[least]
        found |= {"phase_margin_deg": float(margin), "crossover_hz": float(unity[least] * hertz)}
    real = np.append(crossings(np.imag), angles[-1])
    gains = -response(real)[:, 0, 0].real
    for prefix, side in (("", (gains > 1e-8) & (gains < 1)), ("lower_", gains >= 1)):
        if side.any():
            decibels = -20 * np.log10(gains[side])
            least = np.abs(decibels).argmin()
            found[f"{prefix}gain_margin_db"] = float(decibels[least])
            found[f"{prefix}gain_margin_hz"] = float(real[side][least] * hertz)
    return Margins(poles.radius, poles.verdict, **found)


def require_stable(plant: SampledPlant, feedback: Feedback, period: float) -> Margins:
    margins = find_margins(plant, feedback, period)
    if margins.is_stable:
        return margins
    modulus = Stability(margins.stability, margins.spectral_radius).modulus
    is_open = margins.peak_sensitivity is None
    if margins.stability == "undecided":
        raise DesignError(
            f"[plant] rounding errors decide whether the {'plant' if is_open else 'closed loop'} is "
            f"stable: its largest pole has a modulus of about {modulus}, and moves too much when "
            "the model changes in its last digit. Give the model as zeros, poles and gain, or as "
            "modes, or reduce it."
        )
    if is_open:
        doubt = (
            " Or, if the model is in coefficients of z, their rounding may have moved a pole there: "
            "give it as zeros, poles and gain."
        ) * (margins.spectral_radius < 1 + ON_BOUNDARY)
        raise DesignError(
            f"The plant is unstable (a pole has modulus {modulus}). Add a [feedback] that "
            f"stabilises it.{doubt}"
        )
    raise DesignError(
        f"[feedback] the sampled closed loop is unstable: a pole has modulus {modulus}. Check the "
        "gains and their sign. `forerun tune` searches for others."
    )


def _is_idle(controller: StateSpace) -> bool:
    return not (controller.d.any() or controller.c.any())
