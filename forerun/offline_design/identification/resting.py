"""The operating point that a series shows."""

from typing import Any

import numpy as np

from forerun.arrays import Floats
from forerun.offline_design.identification.series import Series
from forerun.plant import Plant

# Shares of a signal's swing that count as no distance from the model's rest, and from 0.
_AT_REST, _AT_ZERO = 0.1, 0.02


def operating_point(series: Series, plant: Plant) -> dict[str, Any] | None:
    """The first input and output if the model can rest there, and else about the means.

    None if that is 0.
    """
    # The mean of the readings until the input first changes, or of a few.
    still = min(max(int((series.u != series.u[0]).argmax()), 1), 10)
    first = series.u[0], series.y[np.isfinite(series.y)][:still].mean()
    series = series[series.faded_in :]
    swing = np.array([np.ptp(series.u), np.nanmax(series.y) - np.nanmin(series.y)])
    point = np.array([series.u.mean(), np.nanmean(series.y)])
    if line := series.resting_line(plant):
        anchor, direction = np.array(line[0]), np.array(line[1]) / swing
        direction /= np.hypot(*direction)

        def nearest(to: np.ndarray) -> np.ndarray:
            return np.asarray(anchor + direction * swing * ((to - anchor) / swing @ direction))

        # The input may have been 0 until just before the first sample.
        starts = np.array([[0.0, first[1]], first])
        misses = np.array([np.hypot(*((nearest(each) - each) / swing)) for each in starts])
        point = starts[misses.argmin()] if misses.min() <= _AT_REST else nearest(point)
    return as_operating_point(series, point[:1], point[1:])


def as_operating_point(series: Series, u: Floats, y: Floats) -> dict[str, Any] | None:
    """A level that is next to nothing beside its signal's swing is 0."""
    point = {}
    for key, levels, signal in (("input", u, series.u), ("output", y, series.y)):
        swing = np.nanmax(signal, axis=0) - np.nanmin(signal, axis=0)
        point[key] = np.where(np.abs(levels) <= _AT_ZERO * swing, 0.0, levels)
    if not any(levels.any() for levels in point.values()):
        return None
    return {k: float(v[0]) if series.is_scalar else v.tolist() for k, v in point.items()}
