"""Pole placement, checked against the polynomial that was asked for."""

import warnings

import numpy as np
import scipy.linalg

from forerun.arrays import Complexes, Floats
from forerun.errors import DesignError


def place_poles(a: Floats, b: Floats, poles: Complexes, key: str) -> Floats:
    """The gain that gives a − b·gain these poles, repeated ones too."""
    if not len(a):
        return np.zeros(b.T.shape)
    wanted = np.poly(poles).real
    for method in (_place_robustly, _place_through_one_input):
        with warnings.catch_warnings(action="ignore"):
            try:
                gain = method(a, b, poles)
                if np.abs(np.poly(a - b @ gain) - wanted).max() <= 1e-6 * np.abs(wanted).max():
                    return gain
            except (ValueError, np.linalg.LinAlgError):
                continue
    raise DesignError(
        f"cannot place {key} there to six digits. Choose places nearer the poles that the design "
        "reports when the key is left out."
    )


def _place_robustly(a: Floats, b: Floats, poles: Complexes) -> Floats:
    import scipy.signal

    return np.asarray(scipy.signal.place_poles(a, b, poles).gain_matrix)


def _place_through_one_input(a: Floats, b: Floats, poles: Complexes) -> Floats:
    """Ackermann's formula in Hessenberg form. Almost any first gain lets one input reach all."""
    random = np.random.default_rng(0)
    first = random.standard_normal(b.T.shape) / np.abs(b).max() * (b.shape[1] > 1)
    mix = random.standard_normal((b.shape[1], 1))
    turn, strength = np.linalg.qr(b @ mix, mode="complete")
    chain, more = scipy.linalg.hessenberg(turn.T @ (a - b @ first) @ turn, calc_q=True)
    row = np.eye(len(a), dtype=complex)[-1]
    for pole, link in zip(poles, [*np.diag(chain, -1), strength[0, 0]], strict=True):
        row = (row @ chain - pole * row) / link
    return np.asarray(first + mix * (turn @ more @ row.real))
