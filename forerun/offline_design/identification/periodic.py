"""The response to a periodic excitation, from whole periods.

Over P periods, the excitation falls on every P-th bin of the DFT. The bins between hold only
noise and what is left of transients, and so measure both (the fast local polynomial method of
Pintelon and Schoukens). Feedback cannot bias the ratio of two such periodic parts.
"""

import numpy as np

from forerun.arrays import Complexes, Floats, Integers
from forerun.offline_design.identification.series import Series

_NEIGHBOURS = 16
# A period is still settling while it is this many times further from the next than is usual.
_UNSETTLED = 2.0
# A signal repeats if less than this share of its power does not.
_REPEATS = 2e-3
# Of the strongest line, in amplitude.
_WEAKEST_LINE = 1e-2


def find_cycle(signal: Floats) -> int:
    """The samples after which the later part of `signal` repeats; 0 if it does not."""
    steps = np.diff(signal)[len(signal) // 4 :] if len(signal) > 100 else np.zeros(0)
    count = len(steps)
    if not steps.any():
        return 0
    lags = np.arange(count * 2 // 3 + 2)
    products = np.fft.irfft(np.abs(np.fft.rfft(steps, 2 * count)) ** 2)[lags]
    energy = np.append(0, np.cumsum(steps**2))
    power = energy[count - lags] + energy[-1] - energy[lags]
    mismatch = 1 - 2 * products / np.maximum(power, 0.1 * energy[-1])
    # A smooth signal also resembles itself a few samples later.
    mismatch[: max(int((mismatch > 0.5).argmax()), 8)] = 1
    if mismatch.min() > _REPEATS:
        return 0
    cycle = int((mismatch <= 2 * mismatch.min() + 1e-9).argmax())
    # Differences hide a change in the slow part, such as that of a sweep which fades in.
    last_two = signal[-2 * cycle :]
    return (
        cycle if np.var(last_two[:cycle] - last_two[cycle:]) < 2 * _REPEATS * last_two.var() else 0
    )


def settled(series: Series) -> Series:
    """Its last whole periods, without the first ones while they differ from the rest."""
    cycle, periods = series.cycle, len(series) // series.cycle
    whole = series[len(series) - periods * cycle :]
    changes = np.diff(whole.filled().y.reshape(periods, cycle), axis=0).std(axis=1)
    usual = np.median(changes[len(changes) // 2 :])
    dropped = 0
    while changes[dropped] > _UNSETTLED * usual and dropped < min(periods // 2, periods - 2):
        dropped += 1
    return whole[dropped * cycle :]


def periodic_response(series: Series) -> tuple[Floats, Complexes, Floats]:
    """Hertz, values and deviations, from two or more whole periods without gaps."""
    periods = len(series) // series.cycle
    u, y = difference_spectrum(series.u), difference_spectrum(series.y)
    lines = _excited(series) if series.lines is None else series.lines
    bins = lines * periods

    between = np.flatnonzero(np.arange(len(u)) % periods)
    count = min(_NEIGHBOURS, len(between))
    first = np.clip(np.searchsorted(between, bins) - count // 2, 0, len(between) - count)
    near = between[first[:, None] + np.arange(count)]
    basis = ((near - bins[:, None]) / count)[:, :, None] ** np.arange(3)
    solver = np.linalg.pinv(basis)

    def split(spectrum: Complexes) -> tuple[Complexes, Complexes]:
        """The periodic part at each line, and the noise around it."""
        transient = solver @ spectrum[near][:, :, None]
        return spectrum[bins] - transient[:, 0, 0], spectrum[near] - (basis @ transient)[:, :, 0]

    def deviation(noise: Complexes) -> Floats:
        variance = (np.abs(noise) ** 2).sum(axis=1) / (count - 3)
        return np.asarray(np.sqrt(variance * (1 + (solver[:, 0] ** 2).sum(axis=1))))

    (u_lines, u_noise), (y_lines, y_noise) = split(u), split(y)
    driven = np.abs(u_lines) > 3 * deviation(u_noise)
    value = y_lines / u_lines
    spread = deviation(y_noise - value[:, None] * u_noise) / np.abs(u_lines)
    return (lines / (series.cycle * series.period))[driven], value[driven], spread[driven]


def difference_spectrum(signal: Floats) -> Complexes:
    """The DFT of the differences, in which a drift leaks evenly rather than as 1/f."""
    return np.fft.rfft(np.diff(signal, prepend=signal[0]))


def _excited(series: Series) -> Integers:
    mean = series.drive.reshape(-1, series.cycle).mean(axis=0)
    sizes = np.abs(np.fft.rfft(mean))[1 : (series.cycle + 1) // 2]
    return 1 + np.flatnonzero(sizes > max(_WEAKEST_LINE * sizes.max(), _floor(sizes)))


def _floor(sizes: Floats) -> float:
    """The top of any ragged floor beneath lines of an even height; else 0.

    Distortion and rounding repeat with the signal, and so pass for lines. They may lie in the
    measurement of the input, and never have reached the plant.
    """

    def raggedness(lines: Floats) -> float:
        return float(np.median(np.abs(np.diff(np.log(lines + np.finfo(float).tiny)))))

    weak = sizes[sizes < sizes.max() / 3]
    top = 4 * float(np.median(weak)) if len(weak) > 8 else 0.0
    strong = sizes[sizes > top]
    is_apart = len(strong) > 2 and 0 < 1.5 * top < np.median(strong)
    return top if is_apart and raggedness(strong) < 0.2 < raggedness(weak) else 0.0
