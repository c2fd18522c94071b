"""Mass, viscous and Coulomb friction and offset, by least squares on the inverse model.

As in Gautier's method for robots (Janot, Gautier and Brunot, 2019, on the EMPS benchmark), every
term passes through the same smoothing, which so leaves the equation as it is.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_opening, gaussian_filter1d

from forerun.arrays import Floats
from forerun.errors import InputError
from forerun.offline_design.identification.properties import deviations, inverse_of_information
from forerun.offline_design.identification.request import FitRequest
from forerun.offline_design.identification.result import (
    Candidate,
    Identification,
    RigidBody,
    Traces,
    relative_error_bound,
)
from forerun.offline_design.identification.series import Series, bridged
from forerun.offline_design.identification.time_domain.lines import lines_of
from forerun.offline_design.identification.time_domain.noise import (
    coloured,
    noise_power,
    white_level,
)
from forerun.offline_design.roots import NO_ROOTS
from forerun.plant import Plant, Roots

_NAMES = ("mass", "viscous friction", "Coulomb friction", "offset")
# Shares of the acceleration's variance: what noise may add, and what smoothing may take.
_NOISE, _LOST = 1e-3, 0.1
# Below this share of its top speed the axis may be sticking, with any friction at all.
_STANDING = 0.005
_POOR_FIT, _POOR_VALUE = 0.8, 0.1


def fit_rigid_body(series: Series, request: FitRequest) -> Identification:
    y, period = bridged(series.y), series.period
    sharp, width = _widths(y)
    speed = np.gradient(_smoothed(y, sharp))
    terms = _smoothed(
        np.column_stack([_curvature(y), np.gradient(y), np.sign(speed), y * 0 + 1]), width
    )
    terms /= [period**2, period, 1, 1]
    # Passing through 0 is no standing.
    slow = np.abs(speed) < _STANDING * np.abs(speed).max()
    unsure = binary_opening(slow, np.ones(math.ceil(2 * width))) | np.isnan(series.y) * (width < 3)
    unsure[: math.ceil(2 * width)] = unsure[-math.ceil(2 * width) :] = True
    rows = _smoothed(1.0 * unsure, width) < 0.03
    if rows.sum() < 10 * width:
        raise InputError(
            "the output moves for too few samples to show its friction. Check that --y is the "
            "position, and record longer moves, at several speeds and in both directions."
        )
    both_ways = min((speed[rows] > 0).mean(), (speed[rows] < 0).mean()) > 0.02
    terms[:, 3] *= both_ways
    columns = terms * rows[:, None]
    solver = columns @ inverse_of_information(columns)

    def fitted(delay: float) -> tuple[float, float, Floats, Floats]:
        ticks = np.arange(len(y))
        earlier = ticks - series.held / 2 - (delay + series.io_delay) / period
        u = _smoothed(np.interp(earlier, ticks, series.u), width)
        left = (u - terms @ (u @ solver)) * rows
        return float(left @ left), delay, u, left

    # A delay that is left out passes for viscous friction, so a clear one is kept.
    best = fitted(request.delay or 0.0)
    if request.delay is None:
        later, step = best, width * period / 10
        for shifts in (np.arange(11), np.arange(-9, 10) / 10):
            later = min(map(fitted, (later[1] + step * shifts).clip(0)), key=lambda f: f[0])
        best = later if later[0] < best[0] / 2 else best
    _, delay, u, left = best
    values, fit = (
        u @ solver,
        float(1 - np.linalg.norm(left) / np.linalg.norm(u[rows] - u[rows].mean())),
    )
    power = noise_power(left[:, None]) / rows.mean()
    spread = coloured(solver[:, None], power)[:, 0]
    covariance = spread.T @ spread
    sizes = np.sqrt(np.diag(covariance))
    if not fit > 0.3 or abs(values[0]) < 2 * sizes[0]:
        raise InputError(
            "the input does not follow the output's acceleration. Check that --u is the force, "
            "current or voltage and --y the position, and that the moves speed up and slow down."
        )

    def plant_of(pair: Floats) -> Plant:
        # Viscous friction that comes out below 0 is too small to show.
        return Plant(Roots(NO_ROOTS, np.array([0, -max(pair[1] / pair[0], 0)]), 1 / pair[0]), delay)

    plant, linear = plant_of(values), terms[:, :2] @ values[:2]
    # The input that was needed, over the model's: by that the model's response is too large.
    blank, unit = series.blank_response(), Plant(Roots(NO_ROOTS, NO_ROOTS, 1.0))
    plain = replace(blank, hold=0.0, io_delay=0.0)
    lines = lines_of(unit, linear[:, None, None], left[:, None], plain, period)
    model = blank.predicted(plant, lines.response.frequency)
    response = replace(
        blank,
        frequency=lines.response.frequency,
        value=model / lines.response.value,
        deviation=np.abs(model) * lines.response.deviation,
    )
    misfit = lines.misfit(fit)
    return Identification(
        plant=plant,
        method="friction",
        response=response,
        uncertainty=relative_error_bound(plant, response),
        misfit=misfit,
        validation=misfit,
        validated_on="the data that were fitted",
        orders=(Candidate(2, 0, misfit.median, misfit.median, 0.0),),
        period=period,
        notes=tuple(_notes(values, sizes, np.abs(columns * values).max(axis=0), fit, both_ways)),
        domain="time",
        deviations=deviations(plant_of, values[:2], covariance[:2, :2]),
        traces=Traces(u[:, None], series.y[:, None], np.where(rows, u - left, np.nan)[:, None]),
        rigid_body=RigidBody(*values.tolist()),
        rigid_body_deviation=RigidBody(*sizes.tolist()),
    )


def _smoothed(signal: Floats, width: float) -> Floats:
    return np.asarray(gaussian_filter1d(signal, width, axis=0, mode="nearest", truncate=5))


def _curvature(y: Floats) -> Floats:
    return np.pad(np.diff(y, 2), 1)


def _widths(y: Floats) -> tuple[float, float]:
    """In samples: of the least smoothing that hides the noise, and the most that keeps the motion."""
    noise, curvature = white_level(y), _curvature(y)
    sharp = width = 1.0
    while width < len(y) / 40:
        kept = _smoothed(curvature, width).var()
        # The second derivative of a Gaussian has an energy of 3/(8·√π·width⁵).
        if sharp == width and noise**2 * 3 / (8 * math.sqrt(math.pi) * width**5) > _NOISE * kept:
            sharp *= 1.3
        elif kept < (1 - _LOST) * _smoothed(curvature, sharp).var():
            break
        width *= 1.3
    return sharp, width


def _notes(values: Floats, sizes: Floats, peaks: Floats, fit: float, both: bool) -> Iterator[str]:
    if not both:
        yield (
            "The axis moved one way only, so any offset is counted as Coulomb friction. Record a "
            "move back too."
        )
    if fit < _POOR_FIT:
        yield (
            f"A rigid body explains only {fit:.0%} of the input. Use slower, smoother moves, which "
            "leave the resonances alone."
        )
    # A term matters if it may be a hundredth of the largest.
    matters = peaks * (1 + 2 * sizes / (np.abs(values) + np.finfo(float).tiny)) > 0.01 * peaks.max()
    vague = np.flatnonzero(matters & (sizes > _POOR_VALUE * np.abs(values)))
    if len(vague):
        yield (
            f"The data do not give the {' or the '.join(_NAMES[i] for i in vague)} to within "
            f"{_POOR_VALUE:.0%}. Record moves at several speeds, with stretches of steady speed."
        )
