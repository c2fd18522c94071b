"""Whether data are fitted in time or in frequency."""

from dataclasses import replace

import numpy as np

from forerun.arrays import Floats
from forerun.errors import InputError, naming
from forerun.offline_design.identification.estimation import Data, estimate, steady_part
from forerun.offline_design.identification.periodic import find_cycle
from forerun.offline_design.identification.procedure import (
    fit_in_frequency,
    lines_needed,
    require_lines,
)
from forerun.offline_design.identification.request import FitRequest
from forerun.offline_design.identification.response import Response
from forerun.offline_design.identification.resting import operating_point
from forerun.offline_design.identification.result import Identification
from forerun.offline_design.identification.series import Series
from forerun.offline_design.identification.time_domain.procedure import fit_in_time
from forerun.plant import Roots

Measured = Series | Response

# A drive is broadband if it is worth this many separate steps, or repeats with this many lines.
_STEPS, _LINES = 50, 10


def fit_model(
    measured: Measured, request: FitRequest, other: tuple[Measured, str] | None = None
) -> Identification:
    """`other` is separate data to validate on, with its name."""
    found = _fitted(measured, request, other)
    system, spread = found.plant.system, found.deviations
    if not isinstance(system, Roots) or spread is None:
        return found
    # The zero of a speed or an acceleration falls on either side of 0, and is not unstable for that.
    slow = np.abs(system.zeros) < np.minimum(
        2 * np.abs(spread.zeros), found.response.omegas[0] / 10
    )
    if not (slow := slow & (system.zeros.real > 0)).any():
        return found
    plant = replace(found.plant, system=replace(system, zeros=np.where(slow, 0, system.zeros)))
    return replace(found, plant=plant)


def _fitted(
    measured: Measured, request: FitRequest, other: tuple[Measured, str] | None
) -> Identification:
    if isinstance(measured, Response):
        if request.method == "svf" or request.domain == "time":
            option = '--method "svf"' if request.method == "svf" else "--domain time"
            raise InputError(f"{option} needs a time series. Leave it out.")
        return _in_frequency(Data(measured.within(*request.band)), request, other)
    needs_lines = request.method == "svf" or request.domain == "frequency"
    if not measured.is_scalar and (needs_lines or (other and isinstance(other[0], Response))):
        raise InputError(
            "several inputs or outputs are fitted, and validated, only in time. Leave --method "
            "and --domain out, or choose one pair with --u and --y."
        )
    if other and isinstance(other[0], Response):
        needs_lines = True
    if needs_lines or (request.domain is None and measured.is_scalar):
        series = _with_cycle(measured)
        if needs_lines or _is_broadband(series):
            data = estimate(steady_part(series), request.band)
            if needs_lines or not 0 < len(data.response) < lines_needed(request):
                found = _in_frequency(data, request, other)
                return replace(found, operating_point=operating_point(measured, found.plant))
    bins = np.fft.rfftfreq(len(measured), measured.period)[1:]
    require_lines(int(((bins >= request.band[0]) & (bins <= request.band[1])).sum()), request)
    if other is None:
        return fit_in_time(measured, request)
    assert isinstance(other[0], Series)
    return fit_in_time(measured, request, (other[0], other[1]))


def _in_frequency(
    data: Data, request: FitRequest, other: tuple[Measured, str] | None
) -> Identification:
    if other is None:
        return fit_in_frequency(data, request)
    # A model is not asked to hold beyond the frequencies that it was fitted to.
    hertz, (given, name) = data.response.frequency, other
    band = (hertz[0], hertz[-1]) if len(hertz) else request.band
    if isinstance(given, Series):
        held = estimate(steady_part(_with_cycle(given)), band)
    else:
        held = Data(given.within(*band))
    with naming("--validate"):
        if not len(held.response):
            raise InputError("it has no frequency in the band that is fitted.")
    return fit_in_frequency(data, request, (held, name))


def _with_cycle(series: Series) -> Series:
    return series if series.cycle else replace(series, cycle=find_cycle(series.drive))


def _is_broadband(series: Series) -> bool:
    """Whether the drive is spread over both time and frequency, as steps and moves are not."""
    if series.lines is not None:
        return len(series.lines) >= _LINES
    changes = np.diff(series.drive)
    if not changes.any():
        return False
    instants, lines = _count(changes), _count(np.abs(np.fft.rfft(changes)))
    if series.cycle:
        cycle = series.drive[-series.cycle :]
        lines = max(_count(np.abs(np.fft.rfft(x))[1:]) for x in (cycle, np.diff(cycle)))
        return instants >= _STEPS and lines >= _LINES
    # k steps make this product k/4 of the length.
    return instants * lines >= _STEPS / 4 * len(changes)


def _count(values: Floats) -> float:
    """How many of them count: all if they are equal, and 1 if one holds all the energy."""
    squares = (values / np.abs(values).max()) ** 2
    return float(squares.sum() ** 2 / (squares**2).sum())
