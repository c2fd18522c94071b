"""How smooth a waveform is where its segments meet, and how large its derivatives are."""

import numpy as np

from forerun.arrays import Floats
from forerun.errors import DesignError
from forerun.waveform import Waveform

_PROBES = np.linspace(0, 1, 9)
# About 1 GB while the loop is built.
_MOST_COEFFICIENTS = 30_000_000


def continuous_derivatives(waveform: Waveform, most: int) -> tuple[int, float]:
    """How many derivatives are continuous, up to `most`, and when the next one jumps.

    −1 means that the waveform itself jumps.
    """
    waveform = waveform.unrolled(waveform.cycle_start + 1.5 * waveform.cycle_length)
    starts = waveform.starts
    if not len(starts):
        return most, 0.0
    segments = np.arange(len(starts))
    for order in range(most + 1):
        jumps = np.abs(waveform.within(segments, starts) - waveform.within(segments - 1, starts))
        if (broken := (jumps > 1e-6 * _sizes(waveform)).any(axis=1)).any():
            return order - 1, float(starts[broken.argmax()])
        waveform = waveform.derivative()
    return most, 0.0


def derivative_sizes(waveform: Waveform, most: int) -> Floats:
    """About the largest modulus of derivatives 0 to `most`, over all channels."""
    sizes = np.zeros(most + 1)
    for order in range(most + 1):
        if not waveform.coefficients.any():
            break
        sizes[order], waveform = _sizes(waveform).max(), waveform.derivative()
    return sizes


def require_derivatives(waveform: Waveform, most: int) -> None:
    """Refuse a method whose player could not hold derivatives 0 to `most`."""
    if waveform.coefficients.size * (most + 1) > _MOST_COEFFICIENTS:
        raise DesignError(
            f"needs {most} derivatives of a reference with {len(waveform.starts)} segments, which "
            'takes too much memory. Use fewer samples, or method = "zpetc".'
        )
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(most):
            waveform = waveform.derivative()
    if not np.isfinite(waveform.coefficients).all():
        raise DesignError(
            f'needs {most} derivatives of the reference, which overflow. Use "eai" with a lower order.'
        )


def _sizes(waveform: Waveform) -> Floats:
    """Each channel's largest modulus at a few times in each segment."""
    starts = waveform.starts
    # The last segment has no end, so it is probed over its own time scale.
    rate = np.abs(waveform.rates[waveform.first_term[-2] :]).max(initial=0)
    last = (
        max(waveform.degrees[waveform.first_term[-2] :].max(initial=0), 1) / rate if rate else 1.0
    )
    if waveform.cycle_length:
        last = waveform.cycle_start + waveform.cycle_length - starts[-1]
    probes = starts[:, None] + np.append(np.diff(starts), last)[:, None] * _PROBES
    segments = np.repeat(np.arange(len(starts)), len(_PROBES))
    return np.asarray(np.abs(waveform.within(segments, probes.ravel())).max(axis=0))
