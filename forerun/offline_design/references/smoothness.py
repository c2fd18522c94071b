"""How smooth a waveform is where its segments meet."""

import numpy as np

from forerun.waveform import Waveform

_PROBES = np.linspace(0, 1, 9)


def continuous_derivatives(waveform: Waveform, most: int) -> tuple[int, float]:
    """How many derivatives are continuous, up to `most`, and when the next one jumps.

    −1 means that the waveform itself jumps.
    """
    waveform = waveform.unrolled(waveform.cycle_start + 1.5 * waveform.cycle_length)
    starts = waveform.starts
    if not len(starts):
        return most, 0.0
    # The last segment has no end, so it is probed over its own time scale.
    last = np.abs(waveform.rates[waveform.first_term[-2] :])
    lengths = np.append(np.diff(starts), 1 / last.max() if last.any() else 1.0)
    segments = np.arange(len(starts))
    probes = (starts[:, None] + lengths[:, None] * _PROBES).ravel()
    for order in range(most + 1):
        size = np.abs(waveform.within(np.repeat(segments, len(_PROBES)), probes)).max(axis=0)
        jumps = np.abs(waveform.within(segments, starts) - waveform.within(segments - 1, starts))
        if (broken := (jumps > 1e-6 * size).any(axis=1)).any():
            return order - 1, float(starts[broken.argmax()])
        waveform = waveform.derivative()
    return most, 0.0
