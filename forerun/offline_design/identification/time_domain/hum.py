"""Hum in the readings, which a fit would take for a resonance that rings for ever."""

from dataclasses import replace

import numpy as np

from forerun.arrays import Floats
from forerun.offline_design.identification.series import Series, bridged

_MAINS = np.outer([50.0, 60.0], [1, 2, 3]).ravel()
# A tone stands this far above the bins around it, in amplitude.
_PROMINENCE, _MOST_TONES, _PADDING = 8.0, 3, 16


def without_hum(series: Series) -> tuple[Series, list[float]]:
    """Less each steady tone that the inputs cannot have caused; and their frequencies in Hz.

    Such a tone is there before they first move, or else lies at a frequency of the mains.
    """
    u, y = series.u.reshape(len(series), -1), series.y.reshape(len(series), -1).copy()
    moved = np.abs(u - u[0]) > 0.05 * np.ptp(u, axis=0)
    still, found = int(moved.any(axis=1).argmax()), set()
    driven = [tone for column in u.T if (tone := _strongest_tone(column))]
    for column in y.T:
        for _ in range(_MOST_TONES):
            filled = bridged(column)
            cycles = _strongest_tone(filled)
            if not cycles or any(abs(cycles - tone) * len(y) < 3 for tone in driven):
                break
            wave, quarter = np.exp(2j * np.pi * cycles * np.arange(len(y))), len(y) // 4
            parts = [slice(quarter), slice(-quarter, None)]
            if still >= max(8, 1 / cycles):
                parts.append(slice(still))
            elif np.abs(cycles / series.period / _MAINS - 1).min() > 0.005:
                break
            whole = _amplitude(filled, wave)
            if any(abs(_amplitude(filled[p], wave[p]) - whole) > abs(whole) / 2 for p in parts):
                break
            column -= (whole * wave).real
            found.add(float(f"{cycles / series.period:.3g}"))
    return replace(series, y=y.reshape(series.y.shape)), sorted(found)


def _strongest_tone(signal: Floats) -> float:
    """In cycles a sample; 0 if none stands out."""
    steps = np.diff(signal) * np.hanning(len(signal) - 1)
    sizes = np.abs(np.fft.rfft(steps))
    peak = 8 + int(sizes[8:].argmax())
    if sizes[peak] <= _PROMINENCE * np.median(sizes[max(peak - 16, 0) : peak + 17]):
        return 0.0
    near = (peak + np.linspace(-1, 1, 2 * _PADDING + 1)) / len(steps)
    fine = np.array([abs(steps @ np.exp(-2j * np.pi * f * np.arange(len(steps)))) for f in near])
    top = int(fine[1:-1].argmax()) + 1
    left, middle, right = fine[top - 1 : top + 2]
    return float(
        near[top] + (near[1] - near[0]) * (left - right) / (2 * (left - 2 * middle + right))
    )


def _amplitude(signal: Floats, wave: np.ndarray) -> complex:
    """Fitted to the differences, beside a steady slope, so that the step's rise stays out."""
    steps, window = np.diff(wave), np.hanning(len(wave) + 1)[1:-1]
    columns = np.column_stack([steps.real, -steps.imag, np.ones(len(steps))]) * window[:, None]
    real, imaginary, _ = np.linalg.lstsq(columns, np.diff(signal) * window)[0]
    return complex(real, imaginary)
