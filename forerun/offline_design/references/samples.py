"""Steps and samples as waveforms: held, joined by a spline, or filtered exactly."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from forerun.arrays import Floats
from forerun.errors import InputError
from forerun.files.tables import read_table
from forerun.schema.base import per_channel
from forerun.schema.reference import File, Known, Sampled, Samples, Steps
from forerun.waveform import SNAP, Waveform

# A player keeps as many again for each derivative that it uses.
MAX_COEFFICIENTS = 4_000_000


@dataclass(frozen=True)
class Points:
    """Rows of `values` at rising `times`, which repeat every `cycle` seconds unless that is 0."""

    times: Floats
    values: Floats
    cycle: float


def read_points(table: Known, channels: int, period: float | None) -> Points:
    """`period` is the interval of samples that give none."""
    times: Floats | None = None
    if isinstance(table, File):
        times, values = _read_file(table, channels)
    elif isinstance(table, Steps):
        times = np.array(table.times)
        values = np.array([per_channel(level, channels, "levels") for level in table.levels])
    elif isinstance(table, Samples):
        values = np.array([per_channel(value, channels, "values") for value in table.values])
    if times is None:
        interval = getattr(table, "interval", None) or period
        if interval is None:
            raise InputError('these samples have no times. Give an interval, such as "1 ms".')
        times = np.arange(len(values)) * interval
    if len(times) > 1 and np.diff(times).min() <= 10 * SNAP:
        raise InputError("two of its times are less than a nanosecond apart. Remove one.")
    return _cyclic(table, times, values) if table.repeat else Points(times, values, 0.0)


def _read_file(table: File, channels: int) -> tuple[Floats | None, Floats]:
    read = read_table(Path(table.file), decimal=table.decimal)
    times, values = read.times(), read.signals(table.columns)
    if values.shape[1] != channels:
        raise InputError(
            f"{table.file}: has {values.shape[1]} signal(s), but {channels} are needed. Choose a "
            'column for each, such as columns = ["r"].'
        )
    if times is None:
        return None, values
    if table.interval:
        raise InputError(f"{table.file}: has times of its own. Remove interval.")
    early = times + table.start < -SNAP
    if values[early].any() or early.all():
        raise InputError(
            f"{table.file}: begins at t = {times[0]:g} s, but a reference is 0 before t = 0. "
            f"Set start = {-times[0]:.12g}."
        )
    return times[~early], values[~early]


def _cyclic(table: Known, times: Floats, values: Floats) -> Points:
    span = times[-1] - times[0]
    cycle = table.cycle_time or span * len(times) / max(len(times) - 1, 1)
    if abs(cycle - span) <= 10 * SNAP and span:
        if np.abs(values[-1] - values[0]).max() > 1e-6 * np.abs(values).max():
            raise InputError(
                "its last value falls on the first of the next round, and differs from it. "
                "Remove it, or raise cycle_time."
            )
        return Points(times[:-1], values[:-1], cycle)
    if cycle <= span:
        raise InputError(f"needs a cycle_time above the {span:g} s that its values span.")
    return Points(times, values, cycle)


def joined(points: Points, table: Known) -> Waveform:
    """The waveform through the points. After the last, it holds that or begins again."""
    degree = 0
    if isinstance(table, Sampled) and not table.filter_time and len(points.times) > 1:
        degree = 1 if table.degree is None else table.degree
    _require_room(points.values.size * (degree + 1), "Use fewer samples, or a lower degree.")
    times, values = points.times, points.values
    pieces, origins, scales = (
        _spline(points, degree, table.at_rest)
        if isinstance(table, Sampled) and degree
        else (values[:, :, None], times, np.ones(len(times)))
    )
    return Waveform(
        starts=times,
        first_term=np.arange(len(times) + 1),
        rates=np.zeros(len(times)),
        origins=origins,
        scales=scales,
        coefficients=pieces,
        cycle_rise=np.zeros(values.shape[1]),
        cycle_start=float(times[0]) if points.cycle else 0.0,
        cycle_length=points.cycle,
    )


def _spline(points: Points, degree: int, at_rest: bool) -> tuple[Floats, Floats, Floats]:
    """The coefficients, origin and scale of the term that begins at each point."""
    times, values = points.times, points.values
    if points.cycle:
        times, values = np.append(times, times[0] + points.cycle), np.vstack([values, values[:1]])
    middles, halves = (times[:-1] + times[1:]) / 2, np.diff(times) / 2
    pieces: Floats
    if degree == 1:
        pieces = np.stack([values[1:] + values[:-1], values[1:] - values[:-1]], axis=2) / 2
    else:
        pieces = _spline_pieces(times, values, degree, bool(points.cycle), at_rest)
    if points.cycle:
        return pieces, middles, halves
    held = values[-1][None, :, None] * np.eye(1, degree + 1)
    return np.concatenate([pieces, held]), np.append(middles, times[-1]), np.append(halves, 1.0)


def _spline_pieces(
    times: Floats, values: Floats, degree: int, cyclic: bool, at_rest: bool
) -> Floats:
    from scipy.interpolate import make_interp_spline

    if not (cyclic or at_rest) and len(times) <= degree:
        raise InputError(f"a spline of degree {degree} with free ends needs {degree + 1} samples.")
    # In mean intervals, so that the conditions on high derivatives are as large as the others.
    x = (times - times[0]) * ((len(times) - 1) / (times[-1] - times[0]))
    still = [(order, np.zeros(values.shape[1])) for order in range(1, degree // 2 + 1)]
    ends = "periodic" if cyclic else (still, still) if at_rest else None
    spline = make_interp_spline(x, values, degree, bc_type=ends)
    middles, halves = (x[:-1] + x[1:]) / 2, np.diff(x)[:, None] / 2
    pieces = np.stack(
        [spline(middles, k) * halves**k / math.factorial(k) for k in range(degree + 1)], axis=2
    )
    if not np.abs(pieces.sum(axis=2) - values[1:]).max() <= 1e-8 * np.abs(values).max():
        raise InputError(
            f"a spline of degree {degree} cannot be fitted to these times. Lower the degree."
        )
    return pieces


def filtered(points: Points, order: int, rate: float) -> Waveform:
    """The exact response of (rate/(s + rate))^order to the held points.

    A step leaves the error exp(−x)·Σ x^k/k! for k below `order`, where x = rate·t.
    """
    way_out = "Use fewer samples or a lower filter_order, or set online = true."
    times, values, rounds = points.times, points.values, 1
    if points.cycle:
        # The rounds in which the start is still felt are written out; the next one repeats.
        rounds += math.ceil((order + 9 * math.sqrt(order) + 30) / rate / points.cycle)
    _require_room(2 * rounds * values.size * order, way_out)
    times = (times + points.cycle * np.arange(rounds)[:, None]).ravel()
    values = np.tile(values, (rounds, 1))
    # lags[j] is by how much the output of lag `order` − j differs from the held level.
    lags, ahead = np.zeros((values.shape[1], order)), np.subtract.outer(*[np.arange(order)] * 2)
    inverse_factorials = 1 / np.array([float(math.factorial(k)) for k in range(order)])
    waits = np.diff(times, prepend=times[0]) * rate
    decays = np.exp(-waits)[:, None] * np.minimum(waits, 800)[:, None] ** np.arange(order)
    coefficients = np.zeros((len(times), 2, *lags.shape))
    coefficients[:, 0, :, 0] = values
    for i, rise in enumerate(np.diff(values, axis=0, prepend=0 * values[:1])):
        lags = (
            lags @ np.where(ahead >= 0, (decays[i] * inverse_factorials)[ahead], 0) - rise[:, None]
        )
        coefficients[i, 1] = lags * inverse_factorials
    waveform = Waveform(
        starts=times,
        first_term=2 * np.arange(len(times) + 1),
        rates=np.tile([0, -rate], len(times)),
        origins=np.repeat(times, 2),
        scales=np.full(2 * len(times), 1 / rate),
        coefficients=coefficients.reshape(-1, *lags.shape),
        cycle_rise=np.zeros(values.shape[1]),
    )
    if not points.cycle:
        return waveform
    return replace(
        waveform, cycle_start=float(times[-len(points.times)]), cycle_length=points.cycle
    )


def _require_room(coefficients: int, way_out: str) -> None:
    if coefficients > MAX_COEFFICIENTS:
        raise InputError(
            f"takes {coefficients} coefficients, and the limit is {MAX_COEFFICIENTS}. {way_out}"
        )
