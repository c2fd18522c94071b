"""Levenberg and Marquardt's method, within bounds.

It is written out because SciPy's `least_squares` takes 1.4 to 2 times as long to reach the same
fits.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from forerun.arrays import Floats

Found = TypeVar("Found")


def descend(
    judge: Callable[[Floats], tuple[Found, float]],
    linearise: Callable[[Floats, Found], tuple[Floats, Floats]],
    start: Floats,
    bounds: tuple[Floats, Floats],
    steps: int,
    tolerance: float,
) -> tuple[Floats, Found, float]:
    """The better parameters, what `judge` found there, and how much cost they save.

    Args:
        judge: Whatever `linearise` needs of some parameters, and their cost.
        linearise: The model's slopes, as (rows, parameters), and the residual that it leaves.
        tolerance: A step that saves less than this is the last.
    """
    parameters, damping, (lower, upper) = start, 1e-4, bounds
    found, cost = judge(parameters)
    first_cost = cost
    for _ in range(steps):
        jacobian, residual = linearise(parameters, found)
        downhill = residual @ jacobian
        if not np.isfinite(downhill).all():
            break
        free = np.where(downhill < 0, parameters > lower, parameters < upper)
        scales = np.linalg.norm(jacobian[:, free], axis=0) + np.finfo(float).tiny
        scaled = jacobian[:, free] / scales
        curvatures, directions = np.linalg.eigh(scaled.T @ scaled)
        pulls = residual @ scaled @ directions
        while damping < 1e6:
            trial = parameters.copy()
            trial[free] += directions @ (pulls / (np.abs(curvatures) + damping)) / scales
            trial = np.clip(trial, lower, upper)
            trial_found, trial_cost = judge(trial)
            if trial_cost < cost:
                break
            damping *= 8
        else:
            break
        gained, damping = cost - trial_cost, max(damping / 8, 1e-13)
        parameters, found, cost = trial, trial_found, trial_cost
        if gained < tolerance and (damping < 1e-6 or gained < tolerance / 10):
            break
    return parameters, found, first_cost - cost
