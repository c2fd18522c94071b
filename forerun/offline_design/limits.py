"""From [limits] to what the guards enforce, with the defaults that hardware gets."""

import math

import numpy as np

from forerun.arrays import Floats
from forerun.errors import InputError
from forerun.offline_design.model import Model
from forerun.plan import Limits
from forerun.schema.base import per_channel, range_per_channel
from forerun.schema.loop import LimitsTable
from forerun.units import split_ticks, ticks_covering

_HARDWARE_MISSED_TICKS = 25
_HARDWARE_SUPERVISOR_TIMEOUT = 1.0
# Of the reference's largest excursion, or else of the range that the output is allowed.
_START_SHARE = 0.1


def build_limits(table: LimitsTable, model: Model, hardware: bool, r: Floats) -> Limits:
    """`r` samples the reference, with its value at t = 0 in the first row."""
    inputs, outputs, period = model.inputs, model.outputs, model.period
    if hardware and table.input is None:
        raise InputError(
            "[limits] a hardware driver needs input = [low, high]: the range that the amplifier "
            "may be given."
        )
    input_range = range_per_channel(table.input, inputs, "[limits] input")
    safe_input = per_channel(table.safe_input, inputs, "[limits] safe_input")
    if ((safe_input < input_range[0]) | (safe_input > input_range[1])).any():
        raise InputError("[limits] safe_input, which is 0 unless given, must lie within input.")
    slew = per_channel(table.slew, inputs, "[limits] slew", math.inf)
    if not slew.all():
        raise InputError("[limits] slew must be more than 0.")
    output_range = range_per_channel(table.output, outputs, "[limits] output")
    following = per_channel(table.following_error, outputs, "[limits] following_error", math.inf)
    start = per_channel(table.start_error, outputs, "[limits] start_error", math.inf)
    if hardware and table.start_error is None:
        travel = np.abs(r).max(axis=0)
        scale = np.where(travel > 0, travel, (output_range[1] - output_range[0]) / 2)
        # A reference that begins with a step is that far from a plant which is rightly at rest.
        start = _START_SHARE * scale + np.abs(r[0])
    missed = table.max_missed_ticks
    if missed is None:
        missed = _HARDWARE_MISSED_TICKS if hardware else -1
    saturation = table.max_saturation_time
    return Limits(
        input_range=input_range,
        slew=slew,
        safe_input=safe_input,
        output_range=output_range,
        following_error=following,
        start_error=start,
        max_saturated_ticks=-1 if saturation is None else split_ticks(saturation, period)[0],
        max_missed_ticks=missed,
        max_stale_ticks=missed if table.max_stale_ticks is None else table.max_stale_ticks,
        ramp_ticks=ticks_covering(table.ramp_down, period),
        supervisor_timeout=table.supervisor_timeout
        or (_HARDWARE_SUPERVISOR_TIMEOUT if hardware else math.inf),
    )
