"""Fixed-structure feedforward: Michałek, IEEE Trans. Control Systems Technology 24(4), 2016."""

from typing import Annotated

import numpy as np
from pydantic import Field

from forerun.arrays import Floats
from forerun.errors import DesignError
from forerun.offline_design.methods.interface import Design, NoOptions, Problem
from forerun.plan import WeightsPlayer
from forerun.plant import Roots
from forerun.schema.base import Count, Table


class EaiOptions(Table):
    order: Annotated[Count, Field(le=60)] | None = None
    """The highest derivative that eai weighs. By default two more than the plant's order."""


def xai_weights(roots: Roots, order: int) -> Floats:
    """p_0 to p_order of eqs. (22), (23) and (25): the Taylor coefficients of 1/G about s = 0."""
    if (roots.zeros == 0).any():
        raise DesignError(
            "cannot invert a zero at s = 0: such a plant cannot hold a level. "
            "Take its integral as the output."
        )
    series = np.eye(1, order + 1, dtype=complex)[0] / roots.gain
    for i, pole in enumerate(roots.poles):
        series = np.convolve(series, [-pole, 1])[: order + 1]
        if i < len(roots.zeros):
            series = np.convolve(series, -(roots.zeros[i] ** -np.arange(1.0, order + 2)))
    return series.real[: order + 1]


def cai(problem: Problem, options: NoOptions) -> Design:
    return _design(problem, len(problem.continuous_roots().poles))


def eai(problem: Problem, options: EaiOptions) -> Design:
    order = len(problem.continuous_roots().poles) + 2
    return _design(problem, order if options.order is None else options.order)


def _design(problem: Problem, order: int) -> Design:
    weights, delay = xai_weights(problem.continuous_roots(), order), problem.model.delay
    return Design(
        WeightsPlayer(weights[:, None, None], preview=delay),
        problem.first_tick_for(delay),
        delay,
        findings={"weights": weights.tolist()},
    )
