"""What a residual says of the noise, which is seldom white in measured data."""

import math
from functools import lru_cache

import numpy as np

from forerun.arrays import Floats, Integers
from forerun.offline_design.identification.series import Series

# The spectrum is averaged over this many bins on either side, or this share of the frequency.
_LEAST_REACH, _REACH = 6, 0.25
_MOST_TAPS, _CELLS = 4, 60
_COHERENT = 0.6


def plain_charge(samples: int) -> float:
    """The log-likelihood that one parameter must gain: a little more than Schwarz asks."""
    return math.log(samples) / 2 + 1


def fitted_noise(
    residual: Floats, band: tuple[float, float], least: Floats | float
) -> tuple[float, Floats]:
    """The noise, white or drifting, that suits each column best within `band`, in cycles a sample.

    Returns Whittle's negative log-likelihood, with a charge for the drift's parameters, and the
    power in each bin of the DFT. White noise of the variance `least` is added.
    """
    edges, shapes, extras = _noise_shapes(len(residual), band)
    power = np.abs(np.fft.rfft(residual, axis=0)) ** 2 / len(residual) + least
    counts = np.diff(edges)
    levels = 1 / shapes @ np.add.reduceat(power[: edges[-1]], edges[:-1], axis=0) / counts.sum()
    costs = np.log(shapes) @ counts + extras * plain_charge(len(residual))
    costs = np.nan_to_num(counts.sum() * np.log(levels) + costs[:, None], nan=np.inf, posinf=np.inf)
    best, cells = costs.argmin(axis=0), np.searchsorted(edges[1:-1], np.arange(len(power)), "right")
    return float(costs.min(axis=0).sum()), shapes[best][:, cells].T * levels[
        best, np.arange(len(best))
    ]


@lru_cache(maxsize=8)
def _noise_shapes(count: int, band: tuple[float, float]) -> tuple[Integers, Floats, Floats]:
    """The edges of cells of the DFT; spectra on these cells; and how many parameters each has."""
    first = max(math.ceil(band[0] * count), 1)
    last = max(math.floor(min(band[1], 0.5) * count), first + 1)
    edges = np.unique(np.geomspace(first, last + 1, _CELLS).round().astype(int))
    bins = np.sin(np.pi * (edges[1:] + edges[:-1] - 1) / 2 / count) * count / np.pi
    corners = np.geomspace(2, 100 * count, 40)[:, None]
    shapes, extras = [np.ones((1, len(bins)))], [0.0]
    for steepness in (1, 2):
        for level in (0, 3, 10, 30, 100):
            shapes.append(1 + (corners**2 / (bins**2 + level**2)) ** steepness)
            extras += [1.0 + bool(level)] * len(corners)
    return edges, np.vstack(shapes), np.array(extras)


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
    # A fit takes up the slowest part of a drift, which the rest of it still betrays.
    drift = fitted_noise(residual, (0.0, 0.5), np.finfo(float).tiny)[1]
    return np.maximum(np.maximum(means, drift), (residual**2).mean(axis=0))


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
