"""Evaluates a Waveform at the tick."""

import math

import numpy as np

from forerun.native import Doubles, Int64s, Struct, compiled, compiled_apart, indices, offset
from forerun.waveform import SNAP, Waveform


class Generator(Struct):
    channels: int
    powers: int
    segments: int
    segment: int  # the one used last, counting the rest before the first as 0
    starts: Doubles  # with −∞ before and +∞ after
    first_term: Int64s
    degrees: Int64s
    growths: Doubles
    frequencies: Doubles
    origins: Doubles
    inverse_scales: Doubles
    real: Doubles  # term, channel, power
    imaginary: Doubles
    cycle_start: float
    cycle_length: float
    cycle_rate: float
    cycle_rise: Doubles
    values: Doubles


def build_generator(waveform: Waveform) -> Generator:
    odd = waveform.coefficients.shape[2] % 2
    coefficients = np.pad(waveform.coefficients, ((0, 0), (0, 0), (0, odd)))
    return Generator(
        channels=waveform.channels,
        powers=coefficients.shape[2],
        segments=len(waveform.starts) + 1,
        starts=np.concatenate([[-np.inf], waveform.starts - SNAP, [np.inf]]),
        first_term=np.concatenate([[0], waveform.first_term]),
        degrees=waveform.degrees,
        growths=waveform.rates.real,
        frequencies=waveform.rates.imag,
        origins=waveform.origins,
        inverse_scales=1 / waveform.scales,
        real=coefficients.real,
        imaginary=coefficients.imag,
        cycle_start=waveform.cycle_start,
        cycle_length=waveform.cycle_length,
        cycle_rate=1 / (waveform.cycle_length or math.inf),
        cycle_rise=waveform.cycle_rise,
        values=np.zeros(waveform.channels),
    )


@compiled
def _horner(coefficients: Doubles, degree: int, x: float) -> float:
    """Even and odd powers go side by side, which halves the wait. The count of powers is even."""
    if degree == 0:
        return coefficients[0]
    even, odd, square, top = 0.0, 0.0, x * x, degree | 1
    for pair in indices((degree >> 1) + 1):
        odd = odd * square + coefficients[top - 2 * pair]
        even = even * square + coefficients[top - 2 * pair - 1]
    return even + odd * x


@compiled
def _find_segment(generator: Generator, t: float) -> int:
    starts = generator.starts
    if not starts[generator.segment] <= t < starts[generator.segment + 1]:
        low, high = 0, generator.segments
        while high - low > 1:
            middle = (low + high) >> 1
            if starts[middle] <= t:
                low = middle
            else:
                high = middle
        generator.segment = low
    return generator.segment


@compiled_apart
def generate(generator: Generator, t: float) -> Doubles:
    """The waveform's channels at time `t`."""
    return generate_channels(generator, t, generator.channels)


@compiled
def generate_channels(generator: Generator, t: float, channels: int) -> Doubles:
    """The same, for a caller that may have the count of channels as a constant."""
    values = generator.values
    cycles = 0.0
    if generator.cycle_length > 0:
        cycles = max(np.floor((t + SNAP - generator.cycle_start) * generator.cycle_rate), 0.0)
        t -= cycles * generator.cycle_length
    for channel in indices(channels):
        values[channel] = cycles * generator.cycle_rise[channel]
    segment = _find_segment(generator, t)
    first = generator.first_term[segment]
    for index in indices(generator.first_term[segment + 1] - first):
        term = first + index
        elapsed = t - generator.origins[term]
        x, degree = elapsed * generator.inverse_scales[term], generator.degrees[term]
        cosine, sine = 1.0, 0.0
        if generator.growths[term] != 0:
            cosine = math.exp(generator.growths[term] * elapsed)
        if generator.frequencies[term] != 0:
            angle = generator.frequencies[term] * elapsed
            cosine, sine = cosine * math.cos(angle), cosine * math.sin(angle)
        for channel in indices(channels):
            at = (term * channels + channel) * generator.powers
            values[channel] += cosine * _horner(offset(generator.real, at), degree, x)
            if sine != 0:
                values[channel] -= sine * _horner(offset(generator.imaginary, at), degree, x)
    return values
