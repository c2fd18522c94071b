"""Says in words what the data leave open, and which experiment would settle it."""

import math
from collections.abc import Iterator

import numpy as np

from forerun.arrays import Complexes
from forerun.offline_design.identification.properties import (
    Deviations,
    poles_of,
    steady_gain_of,
    zeros_of,
)
from forerun.plant import Plant
from forerun.units import with_unit

# Standard deviations, as shares of the value, beyond which it is poorly known.
_POOR_GAIN, _POOR_ROOT = 0.025, 0.25
# A test that holds its input for fewer time constants than these has not shown the steady gain.
_SETTLING = 1.5


def instability_note(poles: Complexes) -> str:
    pole = poles[poles.real.argmax()]
    where = f"{pole.real:+.3g}" + (f" ± {abs(pole.imag):.3g}j" if pole.imag else "")
    return (
        f"The plant is unstable, and this stable model is wrong: one with a pole at {where} rad/s "
        "fits far better. Give --unstable."
    )


def root_doubts(plant: Plant, spread: Deviations, lowest: float, top: float) -> Iterator[str]:
    """The data span from `lowest` to `top`, in rad/s."""
    vague = []
    for kind, roots, sizes in (
        ("pole", poles_of(plant), spread.poles),
        ("zero", zeros_of(plant), spread.zeros),
    ):
        for root, size in zip(roots, sizes, strict=True):
            where = with_unit(abs(root) / (2 * math.pi), "Hz")
            if root.imag < 0 or not root:
                continue
            if kind == "zero" and root.real > 0 and abs(root) > 3 * top:
                yield (
                    f"The unstable zero at {where} is far above the band, and may stand for a "
                    "delay. Try fewer --zeros."
                )
            elif 0 < root.real < 2 * size.real and (kind == "pole" or abs(root) > lowest / 10):
                remedy = "Try fewer --zeros" if kind == "zero" else "Leave --unstable out"
                yield (
                    f"The data do not show that the {kind} at {where} is unstable. {remedy}, or "
                    "excite the plant around that frequency."
                )
            elif abs(size) > _POOR_ROOT * abs(root) and lowest < abs(root):
                vague.append((abs(root), f"the {kind} at {where}"))
    if vague:
        low, high = (f(vague)[0] * ratio / (2 * math.pi) for f, ratio in ((min, 1 / 3), (max, 3)))
        yield (
            f"The data do not place {', '.join(dict.fromkeys(w for _, w in sorted(vague)))} to within "
            f"{_POOR_ROOT:.0%}. Leave --order and --zeros out, or run an [excitation] from "
            f"{with_unit(low, 'Hz', 2)} to {with_unit(high, 'Hz', 2)}, as strong as the plant allows."
        )


def gain_doubt(plant: Plant, spread: Deviations, typical: float, span: float) -> Iterator[str]:
    """`typical` is the size of the slowest response seen, and `span` the seconds that it lasted."""
    gain, poles = steady_gain_of(plant), poles_of(plant)
    if gain is None or spread.steady_gain is None or (poles.real > 0).any():
        return
    sizes = np.maximum(np.abs(gain).max(axis=1, keepdims=True), typical)
    share, lag = float((spread.steady_gain / sizes).max()), 1 / np.abs(poles).min()
    if share <= _POOR_GAIN and span >= _SETTLING * lag:
        return
    if share > 0.5 and span < lag:
        yield (
            "The steady gain is not known: the data cannot tell the slowest pole from an "
            "integrator. Hold a step until the output settles; if it never would, give "
            f"--integrators {(np.abs(poles) * span < 1).sum()}."
        )
        return
    known = f"is known only to ±{2 * share:.0%}" if share < 0.5 else "is not known"
    known = known if share > _POOR_GAIN else "is extrapolated"
    cause = f", as the data span only {span / lag:.2g} time constants" if span < 3 * lag else ""
    yield (
        f"The steady gain {known}{cause}. A {'' if cause else 'larger '}step that is held for "
        f"{with_unit(5 * lag + plant.delay, 's', 2)} or more would settle it."
    )
