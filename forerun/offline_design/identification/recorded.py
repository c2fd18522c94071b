"""Some inputs and outputs of a run, as a series.

Of the plan, only the period, the excitation and the driver's declared delay are read: never the
model, nor the double.
"""

from collections.abc import Sequence

import numpy as np

from forerun.arrays import Floats, Integers
from forerun.offline_design.identification.series import Series
from forerun.offline_design.tapes import played_rows
from forerun.plan import Plan
from forerun.recording.samples import Samples


def recorded_series(
    plan: Plan, samples: Samples, inputs: Sequence[int], outputs: Sequence[int]
) -> Series:
    """Through a missed tick the input was held and the output is unknown. Indices are from 0."""
    ticks = np.arange(samples.tick[0], samples.tick[-1] + 1)
    rows = np.searchsorted(samples.tick, ticks, side="right") - 1
    ran = samples.tick[rows] == ticks
    u, y = samples.u[rows][:, inputs], np.where(ran[:, None], samples.y[rows][:, outputs], np.nan)

    instrument, cycle, lines, first, index = None, 0, None, 0, inputs[0]
    tape = plan.excitation
    if tape is not None and tape.samples[:, index].any():
        instrument = played_rows(tape, ticks, ticks * plan.period)[:, index]
        steady = tape.first + len(tape.samples) - tape.cycle_rows - int(ticks[0])
        if 0 < 2 * tape.cycle_rows <= len(ticks) - steady:
            cycle, first = tape.cycle_rows, max(steady, 0)
            lines = _lines(plan, tape.samples[-cycle:, index])
    else:
        outside = (*samples.u_ff.T[list(inputs)], *samples.r.T[list(outputs)], *samples.r.T)
        instrument = next((np.interp(ticks, samples.tick, x) for x in outside if np.ptp(x)), None)
    if not samples.u_fb[:, inputs].any():
        instrument = None
    if len(inputs) == len(outputs) == 1:
        u, y = u[:, 0], y[:, 0]
    delay, idle = plan.driver.delay, plan.operating_point.input[list(inputs)]
    return Series(u, y, plan.period, instrument, True, delay, cycle, lines, first, idle)


def _lines(plan: Plan, cycle: Floats) -> Integers:
    """A chirp or a PRBS spills beyond its band, where it is weak and was not asked for."""
    sizes = np.abs(np.fft.rfft(cycle))[: (len(cycle) + 1) // 2]
    low, high = plan.experiment.get("excitation", {}).get("band", (0, np.inf))
    lines = np.arange(len(sizes))
    seconds = len(cycle) * plan.period
    in_band = (lines > max(low * seconds - 1, 0)) & (lines < high * seconds + 1)
    return lines[in_band & (sizes > 1e-6 * sizes.max())]
