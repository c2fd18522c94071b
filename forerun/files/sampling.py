"""The period of time stamps that were rounded when they were printed."""

import numpy as np

from forerun.arrays import Floats

_HARMLESS_JITTER = 1e-3  # of a period
# Rounding any coarser than this share of a period could hide a lost sample.
_COARSEST_ROUNDING = 0.401


def even_period(stamps: Floats, seconds_per_unit: float = 1.0) -> float | None:
    """In seconds, if rounding is all that keeps the rising `stamps` off an even grid."""
    steps, period = np.diff(stamps), _mean_step(stamps)
    quantum = np.clip(_quantum(stamps), _HARMLESS_JITTER * period, _COARSEST_ROUNDING * period)
    allowed = np.maximum(quantum[1:], quantum[:-1]) * (1 + 1e-6)
    drift = np.abs(stamps - stamps[0] - period * np.arange(len(stamps)))[1:]
    if (np.abs(steps - period) < allowed * (1 - 2e-6)).all() and drift.max() <= allowed.max():
        return _roundest_period(stamps, seconds_per_unit)
    return None


def _roundest_period(stamps: Floats, seconds_per_unit: float) -> float:
    """The period, or the rate, of fewest digits that explains even `stamps`; in seconds."""
    counts = np.arange(len(stamps))
    period = _mean_step(stamps)
    noise = 8 * float(np.spacing(np.abs(stamps).max()))
    exact = np.ptp(stamps - period * counts) <= noise
    allowed = noise if exact else noise + float(_quantum(stamps).max())
    seconds = period * seconds_per_unit
    for digits in range(1, 16):
        for candidate in (float(f"{seconds:.{digits}g}"), 1 / float(f"{1 / seconds:.{digits}g}")):
            if np.ptp(stamps - candidate / seconds_per_unit * counts) <= allowed:
                return candidate
    return seconds


def _mean_step(stamps: Floats) -> float:
    return float(stamps[-1] - stamps[0]) / (len(stamps) - 1)


def _quantum(stamps: Floats) -> Floats:
    """The value of each stamp's last digit, whether decimals or significant digits were fixed."""
    size = np.abs(stamps)
    leading = 10.0 ** np.floor(np.log10(np.maximum(size, size.max() * 1e-30)))
    quantum = 4 * np.spacing(size)
    if size.max() < 1e38 and (stamps.astype(np.float32) == stamps).all():
        quantum = np.spacing(size.astype(np.float32)).astype(float)
    for unit in (leading, np.full_like(leading, leading.max())):
        for digits in range(12):
            multiples = size / (unit * 10.0**-digits)
            if (np.abs(multiples - np.round(multiples)) <= 1e-15 * multiples).all():
                quantum = np.maximum(quantum, unit * 10.0**-digits)
                break
    return quantum
