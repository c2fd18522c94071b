"""Tapes for a reference that repeats without end."""

import math

import numpy as np

from forerun.arrays import Floats
from forerun.offline_design.learning.tape_update import fade
from forerun.waveform import Waveform

_MOST_ROUNDS = 1000


def repeats(reference: Waveform) -> bool:
    return bool(_round_time(reference))


def cycle_ticks(reference: Waveform, period: float, end: int) -> int:
    """The fewest whole ticks after which it repeats, if it has done so twice by tick `end`; else 0."""
    time = _round_time(reference)
    for rounds in range(1, _MOST_ROUNDS if time else 0):
        ticks = round(rounds * time / period)
        if 2 * ticks > end:
            break
        if ticks and abs(rounds * time / period - ticks) < 1e-6:
            first, second = np.split(reference(np.arange(end - 2 * ticks, end) * period), 2)
            if np.abs(second - first).max() <= 1e-9 * np.abs(first).max():
                return ticks
    return 0


def seamless(tape: Floats, end: int, cycle: int) -> Floats:
    """With its `cycle` rows before row `end` repeated from there on.

    Those rows blend into the ones a cycle earlier, whose last leads into their own first.
    """
    earlier, later = np.split(tape[end - 2 * cycle : end], 2)
    rows = earlier + fade(cycle, 0, cycle)[:, None] * (later - earlier)
    return np.vstack(
        [tape[: end - cycle], np.resize(rows, (len(tape) - end + cycle, tape.shape[1]))]
    )


def _round_time(reference: Waveform) -> float:
    """That of its cycle, or of the slowest sine that it ends in; 0 if it comes to rest."""
    if reference.cycle_length or not len(reference.starts):
        return reference.cycle_length
    rates = reference.rates[reference.first_term[-2] :]
    lasting = np.abs(rates.imag[(rates.real == 0) & (rates.imag != 0)])
    return float(2 * math.pi / lasting.min(initial=math.inf))
