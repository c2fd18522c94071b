"""The roots and the steady gain of a fitted model, and how far each may be off."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.errors import InputError
from forerun.offline_design.root_finding import transmission_zeros
from forerun.plant import Plant, Roots, conjugate_pairs

# Of a standard deviation: small enough for everything to change in proportion.
_SMALL_STEP = 1e-3


def poles_of(plant: Plant) -> Complexes:
    system = plant.system
    if isinstance(system, Roots):
        return system.poles
    return conjugate_pairs(np.linalg.eigvals(system.a) + 0j, "poles")


def zeros_of(plant: Plant) -> Complexes:
    """With several inputs and as many outputs, the transmission zeros; with other numbers, none."""
    system = plant.system
    if isinstance(system, Roots):
        return system.zeros
    return transmission_zeros(system)


def steady_gain_of(plant: Plant) -> Floats | None:
    """As (outputs, inputs); None with an integrator."""
    system = plant.system
    if not poles_of(plant).all():
        return None
    if isinstance(system, Roots):
        shared = len(system.zeros)
        ratios = np.append(system.zeros / system.poles[:shared], -1 / system.poles[shared:])
        return np.full((1, 1), system.gain * ratios.prod().real)
    return np.asarray(system.d - system.c @ np.linalg.solve(system.a, system.b))


@dataclass(frozen=True, eq=False)
class Deviations:
    """Standard deviations, given the model's structure.

    Attributes:
        zeros, poles: Of each root's real part, plus j times that of its imaginary part.
        steady_gain: As (outputs, inputs); None with an integrator.
    """

    zeros: Complexes
    poles: Complexes
    gain: float
    delay: float
    steady_gain: Floats | None


def deviations(
    plant_of: Callable[[Floats], Plant], parameters: Floats, covariance: Floats
) -> Deviations:
    """Carry the parameters' covariance over to what is reported."""
    plant = plant_of(parameters)
    zeros, poles, steady = zeros_of(plant), poles_of(plant), steady_gain_of(plant)

    def listed(model: Plant) -> Complexes:
        gain = model.system.gain if isinstance(model.system, Roots) else 0.0
        gains: Any = [] if steady is None else steady_gain_of(model)
        roots = [_nearest(zeros, zeros_of(model)), _nearest(poles, poles_of(model))]
        return np.concatenate([*roots, [gain, model.delay], np.ravel(gains)])

    sizes = np.sqrt(np.diag(covariance)) + np.finfo(float).tiny
    variances, directions = np.linalg.eigh(covariance / sizes / sizes[:, None])
    moves, here = (sizes[:, None] * directions * np.sqrt(variances.clip(0))).T, listed(plant)

    def spread(step: float) -> Floats:
        squares = np.zeros((2, len(here)))
        for move in moves:
            try:
                change = (listed(plant_of(parameters + step * move)) - here) / step
            except (InputError, np.linalg.LinAlgError):
                return np.full_like(squares, np.inf)
            squares += np.array([change.real, change.imag]) ** 2
        return np.sqrt(squares)

    # Roots that nearly coincide part as a square root does, far more at first than in the end.
    found, count = spread(_SMALL_STEP), len(zeros) + len(poles)
    found[:, :count] = np.minimum(found, spread(1.0))[:, :count]
    roots = found[0] + 1j * np.nan_to_num(found[1])
    gains = None if steady is None else found[0, count + 2 :].reshape(steady.shape)
    gain, delay = map(float, found[0, count : count + 2])
    return Deviations(roots[: len(zeros)], roots[len(zeros) : count], gain, delay, gains)


def inverse_of_information(slopes: Floats) -> Floats:
    """(JᵀJ)⁻¹, which is huge rather than undefined along what the data do not show."""
    sizes = np.linalg.norm(slopes, axis=0)
    shown = sizes > 0
    _, values, right = np.linalg.svd(slopes[:, shown] / sizes[shown], full_matrices=False)
    root = np.zeros((slopes.shape[1], len(values)))
    root[shown] = right.T / np.maximum(values, 1e-9) / sizes[shown, None]
    return root @ root.T


def _nearest(roots: Complexes, moved: Complexes) -> Complexes:
    if not len(moved):
        return np.full(len(roots), np.inf + 0j)
    return moved[np.abs(roots[:, None] - moved).argmin(axis=1)]
