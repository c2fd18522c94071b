"""From a series to its frequency response, and the parting of data for fitting and validation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forerun.offline_design.identification.local_rational import local_response, rests_at_both_ends
from forerun.offline_design.identification.periodic import periodic_response, settled
from forerun.offline_design.identification.response import Response
from forerun.offline_design.identification.series import Series
from forerun.plant import Plant

LEAST_SAMPLES = 40
# A line whose deviation is more than this share of the response says nothing.
_NOISIEST = 0.5


class Data(NamedTuple):
    """A response, and the series that it came from if there was one."""

    response: Response
    series: Series | None = None


def steady_part(series: Series) -> Series:
    """Whole settled periods if there are two or more, and else all of it, as not periodic."""
    series = series[series.faded_in :]
    if 0 < 2 * series.cycle <= len(series):
        return settled(series)
    return replace(series, cycle=0)


def estimate(series: Series, band: tuple[float, float], plant: Plant | None = None) -> Data:
    """The lines in `band` that rise above the noise.

    Given a `plant`, only what it leaves unexplained is estimated. That is small and smooth, and
    so loses little where readings are missing.
    """
    simulated = None if plant is None else series.simulated(plant)
    rest = series if simulated is None else replace(series, y=series.y - simulated)
    estimator = periodic_response if series.cycle else local_response
    with np.errstate(all="ignore"):
        hertz, value, deviation = estimator(rest.filled())
    response = replace(series.blank_response(), frequency=hertz, value=value, deviation=deviation)
    if plant is not None and simulated is not None:
        response = replace(response, value=value + response.predicted(plant))
    return Data(_above_noise(response).within(*band), series)


def _above_noise(response: Response) -> Response:
    """Judged by each line's neighbours: by itself, a line would pass for its noise being large."""
    response = response[np.isfinite(response.value) & (response.value != 0)]
    if not len(response):
        return response
    sizes = np.abs(response.value)
    around = np.median(sliding_window_view(np.pad(sizes, 3, mode="edge"), 7), axis=1)
    return response[response.deviation < _NOISIEST * np.maximum(around, sizes / 2)]


def hold_out(data: Data, band: tuple[float, float]) -> tuple[Data, Data, str]:
    """Two thirds to fit, a third to validate on, and words for that third.

    The third is the end of the series if both parts cover the band, as they do not in a single
    sweep or step. Otherwise it is every third line.
    """
    response, series = data
    if series is not None and not rests_at_both_ends(series.drive):
        unit = series.cycle or 1
        count = max(len(series) // unit // 3, 2)
        parts = series[: -count * unit], series[-count * unit :]
        if min(map(len, parts)) >= max(2 * unit, LEAST_SAMPLES) and all(map(_varies, parts)):
            first, last = (estimate(part, band) for part in parts)
            if _covers(first.response, response) and _covers(last.response, response):
                return first, last, f"the last {count} {'periods' if series.cycle else 'samples'}"
    third = np.arange(len(response)) % 3 == 1
    return Data(response[~third]), Data(response[third]), "every third line"


def _varies(series: Series) -> bool:
    return series.gaps < len(series) / 2 and bool(np.ptp(series.drive) and np.nanstd(series.y))


def _covers(part: Response, whole: Response) -> bool:
    if len(part) < max(len(whole) / 8, 4):
        return False
    return len(whole.within(part.frequency[0], part.frequency[-1])) >= 0.8 * len(whole)
