"""The frequency response that a record shows, once a model has taken out its transients."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.offline_design.identification.response import Response
from forerun.offline_design.identification.result import Misfit
from forerun.offline_design.identification.time_domain.noise import noise_power
from forerun.plant import Plant

_MOST_LINES, _LEAST_LINES = 1000, 4
# A line whose deviation is more than this share of the response says little.
_NOISIEST = 0.2


class Lines(NamedTuple):
    """The response from the first input to the first output, and the model's error at any line."""

    response: Response
    errors: Floats

    def misfit(self, fit: float | None) -> Misfit:
        return Misfit.of(self.errors, fit)


def lines_of(
    plant: Plant, inputs: Floats, residual: Floats, blank: Response, period: float
) -> Lines:
    """Each line is the model's response, plus the residual over the input.

    Args:
        inputs: As (samples, outputs, inputs), filtered as each output's `residual` was.
        blank: A response without lines, which has the hold and the driver's delay.
    """
    count = len(residual)
    bins = np.arange(1, (count + 1) // 2)
    # Differences make a signal end where it began.
    steps = np.fft.rfft(np.diff(inputs, axis=0, prepend=inputs[:1]), axis=0)[bins]
    driven = steps / (1 - np.exp(-2j * np.pi * bins / count))[:, None, None]
    noise = np.sqrt(noise_power(residual)[bins] * count) + np.finfo(float).tiny
    if len(bins) > _MOST_LINES:
        edges = np.unique(np.geomspace(1, len(bins) + 1, _MOST_LINES).astype(int)) - 1
        strength = (np.abs(driven).max(axis=2) / noise).max(axis=1)
        kept = [a + int(strength[a:b].argmax()) for a, b in pairwise(edges)]
        bins, driven, noise = bins[kept], driven[kept], noise[kept]
    hertz = bins / (count * period)
    model = blank.predicted_matrix(plant, hertz)
    answer: Complexes = (model * driven).sum(axis=2)
    with np.errstate(all="ignore"):
        ratio, spread = np.fft.rfft(residual, axis=0)[bins] / answer, noise / np.abs(answer)
    clear = spread <= np.maximum(np.sort(spread, axis=0)[:_LEAST_LINES][-1], _NOISIEST)
    first = model[:, 0, 0]
    value, deviation = first * (1 + ratio[:, 0]), np.abs(first) * spread[:, 0]
    response = replace(blank, frequency=hertz, value=value, deviation=deviation)
    return Lines(response[clear[:, 0]], np.abs(ratio[clear] / (1 + ratio[clear])))
