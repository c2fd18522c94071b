"""What a residual says of the noise, which is seldom white in measured data."""

import math

import numpy as np

from forerun.arrays import Floats
from forerun.offline_design.identification.series import Series

# The spectrum is averaged over this many bins on either side, or this share of the frequency.
_LEAST_REACH, _REACH = 6, 0.25
_MOST_TAPS = 12
_COHERENT = 0.6


def noise_power(residual: Floats) -> Floats:
    """The variance that white noise as strong would have, for each bin of the DFT and each column.

    It is nowhere less than the residual's own: an error that is large at one frequency shows
    that the model is no better than that at others.
    """
    power = np.abs(np.fft.rfft(residual, axis=0)) ** 2 / len(residual)
    bins = np.arange(len(power))
    reach = np.maximum(_LEAST_REACH, (_REACH * bins).astype(int))
    # The first bin is empty, since an offset was fitted.
    low, high = np.maximum(bins - reach, 1), np.minimum(bins + reach + 1, len(power))
    sums = np.concatenate([0 * power[:1], np.cumsum(power, axis=0)])
    means = (sums[high] - sums[low]) / (high - low)[:, None]
    return np.maximum(means, (residual**2).mean(axis=0))


def coloured(signals: Floats, power: Floats) -> Floats:
    """`signals`, as (samples, outputs, any), filtered by the square root of `power`."""
    spectrum = np.fft.rfft(signals, axis=0) * np.sqrt(power)[:, :, None]
    return np.fft.irfft(spectrum, len(signals), axis=0)


def whitening_taps(residual: Floats) -> Floats:
    """Of the autoregression that describes `residual` most briefly; [1] if it is white."""
    most = min(_MOST_TAPS, len(residual) // 20)
    lags = np.lib.stride_tricks.sliding_window_view(residual, most + 1)[:, ::-1]
    count, found = len(lags), []
    for order in range(most + 1):
        taps = np.append(1, -np.linalg.lstsq(lags[:, 1 : order + 1], lags[:, 0])[0])
        squares = float(((lags[:, : order + 1] @ taps) ** 2).sum()) + np.finfo(float).tiny
        found.append((math.log(squares) + order * max(math.log(count) / count, 0.02), taps))
    return min(found, key=lambda pair: pair[0])[1]


def driven_up_to(series: Series) -> float:
    """In Hz: above this, an input in closed loop answers the noise rather than the instrument.

    A fit would find the controller's inverse there, not the plant.
    """
    size = max(len(series) // 8, 16)
    window = np.hanning(size)[:, None]

    def spectra(signal: Floats) -> np.ndarray:
        steps = np.diff(signal.reshape(len(signal), -1), axis=0)
        padded = np.pad(steps, ((size // 2, size // 2), (0, 0)))
        starts = range(0, len(padded) - size + 1, size // 3)
        return np.fft.rfft([window * padded[start : start + size] for start in starts], axis=1)

    drive, u = spectra(series.drive), spectra(series.u)
    powers = (np.abs(drive) ** 2).sum(axis=0) * (np.abs(u) ** 2).sum(axis=0)
    with np.errstate(invalid="ignore"):
        coherence = np.nan_to_num(np.abs((drive.conj() * u).sum(axis=0)) ** 2 / powers).max(axis=1)
    # The edge with the most coherent bins below it, and the fewest above.
    weights = 1 / np.sqrt(np.arange(len(coherence)) + 1)
    edge = int(np.cumsum((coherence - _COHERENT) * weights).argmax()) + 1
    cycles = max(edge, 3) * 1.5 / size
    return math.inf if cycles > 0.4 else cycles / series.period


def white_level(signal: Floats) -> float:
    """The deviation of the part of `signal` that changes at random from sample to sample."""
    return float(np.diff(signal, 2).std() / math.sqrt(6))
