"""Signals with uneven times, or with times of their own, on one even grid."""

from collections.abc import Sequence

import numpy as np

from forerun.arrays import Floats
from forerun.errors import InputError

#: The times in seconds, and the values.
Timed = tuple[Floats, Floats]

# Beyond this share of the grid, long steps are the logger's way and no lost readings.
_MOST_LOST = 0.3


def common_grid(outputs: Sequence[Timed], others: Sequence[Timed]) -> Floats:
    """At the usual step of the fastest output, over the time that all signals cover."""
    stamps = [times for times, _ in (*outputs, *others)]
    start, end = max(times[0] for times in stamps), min(times[-1] for times in stamps)
    fastest = max((times[(times >= start) & (times <= end)] for times, _ in outputs), key=len)
    if len(fastest) < 2:
        raise InputError("its inputs and outputs have no time in common. Choose other columns.")
    steps = np.diff(fastest)
    count = int(np.maximum(np.round(steps / np.median(steps)), 1).sum())
    count = count if len(steps) > (1 - _MOST_LOST) * count else len(steps)
    return np.linspace(fastest[0], fastest[-1], count + 1)


def held_on(grid: Floats, signal: Timed) -> Floats:
    """The mean over each period, which keeps every step at its own time."""
    times, values = signal
    period = grid[1] - grid[0]
    edges = np.append(times, max(times[-1], grid[-1]) + 2 * period)
    area = np.append(0, np.cumsum((values - values[0]) * np.diff(edges)))
    means = values[0] + np.diff(np.interp(np.append(grid, grid[-1] + period), edges, area)) / period
    # Between two steps it is the very level, which rounding must not make a signal of.
    level = values[np.searchsorted(times, grid + period / 2, side="right") - 1]
    return np.where(np.abs(means - level) < 1e-7 * np.ptp(values), level, means)


def read_on(grid: Floats, signal: Timed) -> Floats:
    """Drawn between the readings, and NaN where some were lost."""
    times, values = signal
    steps = np.diff(times)
    after = np.searchsorted(times, grid).clip(1, len(steps))
    nearest = np.minimum(grid - times[after - 1], times[after] - grid)
    usual = max(np.median(steps), grid[1] - grid[0])
    lost = (steps[after - 1] > 1.5 * usual) & (nearest > usual / 2)
    drawn = np.interp(grid, times, values)
    return np.where(lost, np.nan, drawn) if lost.mean() <= _MOST_LOST else drawn
