"""The filter that gives a setpoint its derivatives while the loop runs."""

import math

import numpy as np
import scipy.linalg

from forerun.arrays import Floats
from forerun.offline_design.model import Model
from forerun.plan import Shaper
from forerun.schema.reference import Reference

_SETPOINT_TICKS = 200
_LEAST_ORDER = 4


def build_shaper(table: Reference, model: Model, derivatives: int) -> Shaper:
    """The shaper for players that use up to `derivatives` derivatives."""
    order = max(derivatives + 1, _LEAST_ORDER)
    time = table.setpoint_time or _SETPOINT_TICKS * model.period
    # The step response is a gamma distribution's, and 99% done three deviations past its mean.
    rate = (order + 3 * math.sqrt(order)) / time
    return Shaper(lag_transition(order, rate, model.period), np.full(model.outputs, -1))


def lag_transition(order: int, rate: float, period: float) -> Floats:
    """One held period of (rate/(s + rate))^order, as [state; input] to state.

    The state is the output and its derivatives.
    """
    # In the time unit 1/rate, where the filter's coefficients are binomial.
    joint = np.eye(order + 1, k=1)
    joint[order - 1, :order] = [-math.comb(order, j) for j in range(order)]
    flow = scipy.linalg.expm(joint * rate * period)[:order]
    scales = rate ** np.arange(order, dtype=float)
    return np.asarray(scales[:, None] * flow / np.append(scales, 1.0))
