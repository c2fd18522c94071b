"""From [excitation] to a tape: a fade-in, then one period that repeats to the bit."""

import math

import numpy as np

from forerun.arrays import Floats, Integers
from forerun.errors import DesignError, InputError
from forerun.offline_design.model import Model
from forerun.plan import Limits, Tape
from forerun.schema.base import per_channel
from forerun.schema.excitation import Chirp, Excitation, Multisine
from forerun.units import with_unit

MIN_CYCLE_TICKS, MAX_CYCLE_TICKS = 8, 2_000_000
# Samples × rounds that may be spent on lowering a multisine's peak: about a second.
_CREST_EFFORT = 20_000_000
# A held bit's spectrum is 2.4 dB down at this share of the bit rate.
_PRBS_BANDWIDTH = 0.4


def build_excitation(table: Excitation, model: Model, limits: Limits) -> Tape:
    ticks = _cycle_ticks(table, model)
    if isinstance(table, Multisine):
        cycle = _multisine(table, ticks, model.period)
    elif isinstance(table, Chirp):
        cycle = _chirp(table, ticks, model.period)
    else:
        cycle = _prbs(table, ticks, model.period)
    cycle = cycle / np.abs(cycle).max()
    inputs = _inputs(table, model)
    # Far apart in time, copies of one signal are unrelated. Half a PRBS is the other half inverted.
    shift = len(cycle) // (2 * len(inputs))
    cycles = [np.roll(cycle, place * shift) for place in range(len(inputs))]
    fades = [_fade_in(each) for each in cycles]
    samples = np.zeros((max(map(len, fades)) + len(cycle), model.inputs))
    peaks = per_channel(np.ravel(table.amplitude).tolist(), len(inputs), "[excitation] amplitude")
    for channel, peak, fade, own in zip(inputs, peaks, fades, cycles, strict=True):
        signal = peak * np.concatenate([fade, np.resize(own, len(samples) - len(fade))])
        _require_within(signal, len(cycle), channel, model.period, limits)
        samples[:, channel] = signal
    return Tape(samples, first=0, cycle_rows=len(cycle))


def _inputs(table: Excitation, model: Model) -> list[int]:
    """From 0."""
    numbers = table.input if isinstance(table.input, list) else [table.input]
    if max(numbers) > model.inputs:
        raise InputError(
            f"[excitation] input is {table.input}, but the plant has {model.inputs} input(s)."
        )
    if len(set(numbers)) < len(numbers):
        raise InputError("[excitation] input names one input twice. Remove one.")
    return [number - 1 for number in numbers]


def _cycle_ticks(table: Excitation, model: Model) -> int:
    (low, high), nyquist = table.band, 0.5 / model.period
    if high > nyquist * (1 + 1e-9):
        raise InputError(
            f"[excitation] band reaches {with_unit(high, 'Hz')}, beyond half the loop's rate, "
            f"{with_unit(nyquist, 'Hz')}. Lower it, or shorten [loop] period."
        )
    seconds = table.period or 2 / low
    if seconds * low < 1 - 1e-9:
        raise InputError(
            f"[excitation] period is too short for {with_unit(low, 'Hz')}. Make it at least "
            f"{with_unit(1 / low, 's', 6)}, or raise the band's low end."
        )
    if seconds > MAX_CYCLE_TICKS * model.period:
        raise InputError(
            f"[excitation] a period of {with_unit(seconds, 's')} is more than {MAX_CYCLE_TICKS} "
            "ticks. Shorten it, or raise the band's low end."
        )
    if seconds < MIN_CYCLE_TICKS * model.period:
        raise InputError(
            f"[excitation] period must be at least {MIN_CYCLE_TICKS} ticks. Lengthen it."
        )
    return round(seconds / model.period)


def _quasi_logarithmic(first: int, last: int, count: int) -> Integers:
    """`count` whole numbers in as even a ratio as their being distinct allows."""
    lines = [first]
    for left in range(min(count - 1, last - first), 0, -1):
        lines.append(max(round(lines[-1] * (last / lines[-1]) ** (1 / left)), lines[-1] + 1))
    return np.array(lines)


def _multisine(table: Multisine, ticks: int, period: float) -> Floats:
    """Clip the peaks, restore the amplitudes, repeat (Van der Ouderaa et al., 1988)."""
    seconds = ticks * period
    # Rounding the period to whole ticks must not cost the lowest line.
    first = math.ceil(table.band[0] * (seconds - period / 2))
    last = min(math.floor(table.band[1] * seconds * (1 + 1e-9)), (ticks - 1) // 2)
    if last < first:
        raise InputError(
            f"[excitation] band holds no multiple of {with_unit(1 / seconds, 'Hz')}. "
            "Widen it, or lengthen period."
        )
    lines = _quasi_logarithmic(first, last, table.lines)
    levels = np.ones(len(lines))
    if table.spectrum:
        levels = np.exp(np.interp(np.log(lines / seconds), *np.log(table.spectrum).T))
    phases = np.random.default_rng(table.seed).uniform(0, 2 * np.pi, len(lines))
    spectrum = np.zeros(ticks // 2 + 1, dtype=complex)
    best, lowest = np.zeros(ticks), math.inf
    for share in np.linspace(0.6, 0.95, min(_CREST_EFFORT // ticks, 400)):
        spectrum[lines] = levels * np.exp(1j * phases)
        signal = np.fft.irfft(spectrum, ticks)
        peak = np.abs(signal).max()
        if peak < lowest:
            best, lowest = signal, peak
        excess = signal - np.clip(signal, -share * peak, share * peak)
        # Only the part of the clipping that falls on the lines has any effect, so overdo it.
        push = np.fft.rfft(excess)[lines]
        phases = np.angle(spectrum[lines] - min(ticks / (2 * len(lines)), 10) * push)
    return best


def _chirp(table: Chirp, ticks: int, period: float) -> Floats:
    low, high = table.band
    rate = math.log(high / low)
    cycles = low * ticks * period * np.expm1(rate * np.arange(ticks + 1) / ticks) / rate
    # A whole number of cycles joins the end to the start.
    signal = np.sin(2 * np.pi * cycles[:-1] * round(cycles[-1]) / cycles[-1])
    return np.asarray(signal - signal.mean())


def _prbs(table: Excitation, ticks: int, period: float) -> Floats:
    """The shortest sequence that lasts `ticks` or more."""
    from scipy.signal import max_len_seq

    hold = max(math.floor(_PRBS_BANDWIDTH / (table.band[1] * period) + 1e-9), 1)
    register = max(math.ceil(math.log2(ticks / (2 * hold) + 1)), 3)
    bits = np.tile(2.0 * max_len_seq(register)[0] - 1, 2)
    bits[1::2] *= -1
    return np.repeat(np.roll(bits, np.random.default_rng(table.seed).integers(len(bits))), hold)


def _fade_in(cycle: Floats) -> Floats:
    """Whole periods that rise from 0, and leave a free mass swinging about where it stood.

    Their sum and double sum are those of the steady state that has no mean speed or position.
    """
    speed = np.cumsum(cycle)
    speed -= speed.mean()
    position = np.cumsum(speed)
    position -= position.mean()
    periods = 1
    while True:
        count = periods * len(cycle)
        time = np.arange(count) / count
        window = np.sin(np.pi / 2 * time) ** 2
        signal = window * np.tile(cycle, periods)
        bumps = window * (1 - window) * np.array([np.ones(count), time])
        sums = np.array([np.ones(count), 1 - time])
        wanted = np.array([speed[-1], position[-1] / count])
        signal += np.linalg.solve(sums @ bumps.T, wanted - sums @ signal) @ bumps
        if np.abs(signal).max() <= 1:
            return np.asarray(signal)
        periods += 1


def _require_within(
    signal: Floats, cycle_rows: int, channel: int, period: float, limits: Limits
) -> None:
    low, high = limits.input_range[:, channel]
    # Only the prediction knows the level that it swings about.
    if np.ptp(signal) > high - low:
        raise DesignError(
            f"[excitation] swings over {np.ptp(signal):.4g} from peak to peak, which is wider "
            f"than [limits] input = [{low:g}, {high:g}]. Lower its amplitude."
        )
    slew = np.abs(np.diff(signal, append=signal[-cycle_rows])).max() / period
    if slew > limits.slew[channel]:
        raise DesignError(
            f"[excitation] changes by {slew:.4g} a second, beyond [limits] slew = "
            f"{limits.slew[channel]:g}. Lower its amplitude, or the top of its band."
        )
