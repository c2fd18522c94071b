"""Polynomial moves from rest to rest."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np

from forerun.arrays import Floats
from forerun.schema.base import per_channel
from forerun.schema.reference import Move, Sequence, Step
from forerun.waveform import Segment, Term, Waveform


def move_waveform(table: Move, channels: int) -> Waveform:
    step = Step(height=table.height, time=table.time)
    return sequence_waveform(Sequence(kind="sequence", moves=[step], degree=table.degree), channels)


def sequence_waveform(table: Sequence, channels: int) -> Waveform:
    segments: list[Segment] = []
    level, elapsed = np.zeros(channels), Fraction(0)  # exact, so that no rounding piles up
    for step in table.moves:
        if step.time is not None:
            if step.to is None:
                goal = level + per_channel(step.height, channels, "height")
            else:
                goal = per_channel(step.to, channels, "to")
            degree = step.degree or table.degree
            segments += _move(float(elapsed), step.time, level, goal, degree)
            level, elapsed = goal, elapsed + Fraction(step.time)
        if step.dwell:
            segments.append(Segment(float(elapsed), [Term(level[:, None])]))
            elapsed += Fraction(step.dwell)
    if not table.repeat:
        return Waveform.of([*segments, Segment(float(elapsed), [Term(level[:, None])])], channels)
    waveform = Waveform.of(segments, channels)
    # Heights such as 0.1, 0.2 and −0.3 are meant to close the cycle.
    rise = np.where(np.abs(level) > 1e-13 * np.abs(waveform.coefficients).max(), level, 0.0)
    return replace(waveform, cycle_length=float(elapsed), cycle_rise=rise)


def _move(start: float, time: float, level: Floats, goal: Floats, degree: int) -> list[Segment]:
    pieces = _transition(degree)
    width, segments = time / len(pieces), []
    for i, piece in enumerate(pieces):
        coefficients = np.outer(goal - level, piece)
        coefficients[:, 0] += level
        term = Term(coefficients, origin=start + (i + 0.5) * width, scale=width / 2)
        segments.append(Segment(start + i * width, [term]))
    return segments


@cache
def _transition(degree: int) -> Floats:
    """The unit step whose slope is proportional to (1 − x²)^k on −1 to 1, for degree 2k + 1.

    Each row is one piece, in powers of a variable that runs from −1 to 1 across that piece.
    Expanded about the move's start, degree 15 would already lose five digits.
    """
    k = degree // 2
    whole = [Fraction(0)] * (degree + 1)
    for j in range(k + 1):
        whole[2 * j + 1] = Fraction((-1) ** j * math.comb(k, j), 2 * j + 1)
    rise = 2 * sum(whole)
    whole = [Fraction(1, 2), *(coefficient / rise for coefficient in whole[1:])]
    count = 1 if degree <= 15 else degree // 4
    pieces = np.zeros((count, degree + 1))
    for i in range(count):
        centre = Fraction(2 * i + 1 - count, count)
        for power in range(degree + 1):
            higher = range(power, degree + 1)
            total = sum(whole[n] * math.comb(n, power) * centre ** (n - power) for n in higher)
            pieces[i, power] = total / count**power
    return pieces
