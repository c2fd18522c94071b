"""Roots and state-space matrices from polynomials and modes."""

import math
from typing import NamedTuple

import numpy as np

from forerun.arrays import Floats
from forerun.errors import InputError
from forerun.plant import Roots, StateSpace


class Mode(NamedTuple):
    """output_shape · gain / (s² + 2·damping·ω·s + ω²) · input_shapeᵀ, with ω = 2π·frequency."""

    frequency: float  # Hz
    damping: float
    gain: float
    input_shape: Floats
    output_shape: Floats


def realise_modes(modes: list[Mode]) -> StateSpace:
    """The sum of the modes. Each has two states of like size: position and velocity / ω."""
    a = np.zeros((2 * len(modes), 2 * len(modes)))
    b = np.zeros((len(a), len(modes[0].input_shape)))
    c = np.zeros((len(modes[0].output_shape), len(a)))
    for first, mode in zip(range(0, len(a), 2), modes, strict=True):
        omega = 2 * math.pi * mode.frequency
        scale = omega or 1.0
        a[first, first + 1] = scale
        a[first + 1, first : first + 2] -= omega, 2 * mode.damping * omega
        b[first + 1] = mode.gain / scale * mode.input_shape
        c[:, first] = mode.output_shape
    return StateSpace(a, b, c, np.zeros((len(c), b.shape[1])))


def roots_of_polynomials(num: Floats, den: Floats) -> Roots:
    return Roots(np.roots(num), np.roots(den), float(num[0] / den[0]))


def realise_transfer_matrix(num: list[list[Floats]], den: list[list[Floats]]) -> StateSpace:
    raise InputError("give a plant with several inputs or outputs as A, B, C and D.")
