"""Fits feedforward gains to a trial's error: learning with basis functions.

The tape is a sum of the reference's derivatives, the sign of its velocity and a constant. On the
model the error is linear in their gains (van der Meulen, Tousain and Bosgra, 2008), so least squares
gives them, and further trials make up for the model's faults.
"""

from typing import Any

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.offline_design.gains import STILL
from forerun.offline_design.learning.process import Spectra, applied
from forerun.offline_design.references.smoothness import derivative_sizes, first_jump
from forerun.plan.players import LINEAR_GAINS
from forerun.waveform import Waveform

# A gain is left at 0 unless it removes this share of the squared error that is left without it.
_WORTH_KEEPING = 0.1


def directions(reference: Waveform, times: Floats, widths: Floats | float = 0.0) -> Floats:
    """The sign of each axis's velocity, in proportion below `widths`."""
    velocity = reference.derivative()(times)
    still = STILL * derivative_sizes(reference, 1)[1]
    return np.where(np.abs(velocity) > still, velocity, 0) / np.maximum(
        np.abs(velocity), widths + still + 1e-300
    )


def basis(reference: Waveform, times: Floats, widths: Floats) -> dict[str, Floats]:
    """What each gain multiplies, with a column for each axis. A derivative beyond a jump has none."""
    most = len(LINEAR_GAINS) - 1
    highest = jump.order if (jump := first_jump(reference, most)) else most
    terms, derivative = {}, reference
    for name in LINEAR_GAINS[: highest + 1]:
        terms[name], derivative = derivative(times), derivative.derivative()
    return terms | {
        "friction": directions(reference, times, widths),
        "offset": np.ones((len(times), 1)),
    }


def fit_gains(
    terms: dict[str, Floats],
    tape: Floats,
    error: Floats,
    weights: Floats,
    process: Complexes,
    spread: Floats,
) -> dict[str, Floats]:
    """Each gain as (input, axis), from a trial that played `tape`.

    Args:
        error, weights: As (ticks, tracked outputs).
        process: The process sensitivity, at the points of `Spectra` for these ticks.
        spread: As (input, any): the ways in which a term may be spread over the inputs.
    """
    spectra = Spectra(len(tape))
    wanted = ((error + spectra.signal(applied(process, spectra.of(tape)))) * weights).ravel()
    signals = spectra.of(np.hstack(list(terms.values())))
    answers = spectra.signal((process @ spread)[:, :, :, None] * signals[:, None, None])
    columns = (answers * weights[:, :, None, None]).reshape(len(wanted), -1)
    sizes = np.linalg.norm(columns, axis=0)
    triangle: Any = np.linalg.qr(
        np.column_stack([columns / np.where(sizes > 0, sizes, 1), wanted]), "r"
    )

    def solved(kept: list[int]) -> tuple[float, Floats]:
        shares = np.linalg.lstsq(triangle[:, kept], triangle[:, -1], rcond=1e-10)[0]
        left = triangle[:, -1] - triangle[:, kept] @ shares
        return float(left @ left + 1e-24 * wanted @ wanted), shares

    kept = np.flatnonzero(sizes > 0).tolist()
    least = solved(kept)[0]
    while kept:
        squares, idle = min((solved([k for k in kept if k != each])[0], each) for each in kept)
        if least < (1 - _WORTH_KEEPING) * squares:
            break
        kept.remove(idle)
        least = squares
    gains = np.zeros(len(sizes))
    gains[kept] = solved(kept)[1] / sizes[kept]
    edges = np.cumsum([term.shape[1] for term in terms.values()])[:-1]
    return dict(
        zip(
            terms, np.split(spread @ gains.reshape(spread.shape[1], -1), edges, axis=1), strict=True
        )
    )
