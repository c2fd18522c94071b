"""Starting values for one structure, from a model of a structure nearby."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from forerun.arrays import Complexes
from forerun.offline_design.identification.response import Response
from forerun.offline_design.identification.structure import ModelStructure, roots_of, unpinned_poles
from forerun.plant import Plant


def nearby_starts(
    plant: Plant, wanted: ModelStructure, response: Response
) -> Iterator[tuple[Complexes, Complexes, float]]:
    """Zeros, poles and delays of the `wanted` structure that respond much as `plant` does."""
    zeros, poles = roots_of(plant).zeros, unpinned_poles(plant, wanted.integrators)
    more_zeros, more_poles = wanted.zeros - len(zeros), wanted.free_poles - len(poles)
    far = -3 * response.omegas[-1]
    if more_zeros == more_poles == 2:
        # A resonance that all but cancels, where the misfit is worst.
        predicted = response.predicted(plant)
        errors = np.abs(predicted - response.value) / response.likelihood(predicted)[1]
        pair = response.omegas[np.convolve(errors, np.ones(3), "same").argmax()]
        pair *= np.array([-0.03 + 1j, -0.03 - 1j])
        options = [(np.append(zeros, pair), np.append(poles, pair))]
    else:
        options = list(product(resized(zeros, more_zeros, far), resized(poles, more_poles, far)))
        options.sort(key=lambda option: _distortion(zeros, poles, option[0], option[1], response))
    for new_zeros, new_poles in options[:2]:
        # Roots far beyond the band act as a delay, or as an advance.
        lags = [
            -(1 / roots[np.abs(roots) > response.omegas[-1]]).sum().real
            for roots in (poles, zeros, new_poles, new_zeros)
        ]
        delay = max(plant.delay + lags[0] - lags[1] - lags[2] + lags[3], 0.0)
        yield new_zeros, np.append(np.zeros(wanted.integrators), new_poles), float(delay)


def resized(roots: Complexes, more: int, far: float) -> list[Complexes]:
    """The ways to have `more` roots, which may be -2 to 2."""
    if more >= 0:
        return [np.append(roots, far * (1 + np.arange(more)))]
    ways = [np.delete(roots, i) for i in np.flatnonzero(roots.imag == 0)]
    if more == -2:
        ways = [fewer for way in ways for fewer in resized(way, -1, far)]
    for root in roots[roots.imag > 0]:
        rest = np.delete(roots, [np.argmax(roots == root), np.argmax(roots == root.conjugate())])
        ways.append(rest if more == -2 else np.append(rest, math.copysign(abs(root), root.real)))
    return list({way.tobytes(): way for way in ways}.values())


def _distortion(
    zeros: Complexes, poles: Complexes, new_zeros: Complexes, new_poles: Complexes, lines: Response
) -> float:
    """How far a change of roots bends the magnitude, whatever the gain."""
    s = 1j * lines.omegas[:: len(lines) // 50 + 1, None]
    above, below = np.append(new_zeros, poles), np.append(new_poles, zeros)
    return float(np.std(np.log(np.abs(s - above)).sum(1) - np.log(np.abs(s - below)).sum(1)))
