"""Sums of polynomial × exponential × sinusoid terms."""

import cmath
import math
from dataclasses import replace

import numpy as np

from forerun.schema.base import per_channel
from forerun.schema.reference import Terms
from forerun.waveform import Segment, Term, Waveform


def terms_waveform(table: Terms, channels: int) -> Waveform:
    terms = []
    for each in table.terms:
        omega = each.omega or 2 * math.pi * (each.frequency or 0)
        phasor = -1j * cmath.exp(1j * each.phase) if omega else 1
        shape = per_channel(each.shape, channels, "shape", default=1)
        terms.append(
            Term(np.outer(shape, each.polynomial[::-1]) * phasor, complex(each.rate, omega))
        )
    waveform = Waveform.of([Segment(0.0, terms)], channels)
    return replace(waveform, cycle_length=table.cycle_time or 0.0)
