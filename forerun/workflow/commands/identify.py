"""`identify`."""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from forerun.errors import InputError, did_you_mean, naming
from forerun.files.models import write_model
from forerun.offline_design.identification.domains import Measured, fit_model
from forerun.offline_design.identification.request import DOMAINS, METHODS, FitRequest
from forerun.offline_design.identification.result import Identification
from forerun.offline_design.identification.series import Series
from forerun.offline_design.identification.structure_search import MAX_ORDER
from forerun.plant import Roots
from forerun.saving import check_writable
from forerun.units import parse_frequency, parse_period, parse_time
from forerun.workflow.commands.identify_channels import Column, Columns
from forerun.workflow.commands.identify_data import ReadOptions, read_measurement


def identify(
    source: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    order: int | None = None,
    zeros: int | None = None,
    integrators: int = 0,
    delay: float | str | None = None,
    band: Sequence[float | str] | None = None,
    unstable: bool = False,
    method: str = "ml",
    domain: str | None = None,
    friction: bool = False,
    u: Columns = None,
    y: Columns = None,
    instrument: Column = None,
    frf: str | Sequence[str] | None = None,
    period: float | str | None = None,
    hold: bool = True,
    decimal: str | None = None,
    validate: Any = None,
    overwrite: bool = False,
) -> Identification:
    """Fit a continuous model with delay to measurements.

    Args:
        source: The path of a recording, a time series or a frequency response; a Recording or a
            Result; or arrays: (u, y), (u, y, instrument), (hertz, complex response) or
            (hertz, complex response, standard deviation). Several inputs or outputs are columns.
        output: A model file to write for `[plant] file`: .json, .mat or .npz.
        order, zeros: How many poles and zeros. What is not given is chosen. With several outputs,
            they are those of each output.
        integrators: How many of the poles are pinned at 0.
        delay: Fixes the plant's own delay, in seconds. It is otherwise estimated.
        band: The frequencies to fit, as (low, high) in Hz.
        unstable: Allow poles in the right half-plane.
        method: "ml" for maximum likelihood, or "svf" for state-variable-filter least squares.
        domain: "time" or "frequency", where the model is fitted. By default the data decide.
        friction: Fit a rigid body's mass, viscous and Coulomb friction and offset.
        u, y: The input's and the output's column or channel, by name or by number from 1; or
            lists of them.
        instrument: The column of the reference or excitation, in a table taken in closed loop.
        frf: A frequency response's three columns.
        period: The seconds between samples. With a frequency response, that of the hold in it.
        hold: False if the input was sampled from a smooth signal, rather than held.
        decimal: "." or ",", for text in which the numbers themselves do not tell.
        validate: A second source to validate on. By default a third of the first is held out.
    """
    request = FitRequest(
        order=None if order is None else _count("order", order, 1, MAX_ORDER),
        zeros=None if zeros is None else _count("zeros", zeros, 0, order or MAX_ORDER),
        integrators=_count("integrators", integrators, 0, order or MAX_ORDER),
        delay=None if delay is None else _quantity("delay", delay, parse_time),
        stable=not unstable,
        band=_band(band),
        method=str(method).lower(),
        domain=None if domain is None else str(domain).lower(),
    )
    for name, word, known in (
        ("method", request.method, METHODS),
        ("domain", request.domain, DOMAINS),
    ):
        if word is not None and word not in known:
            raise InputError(f'there is no --{name} "{word}". {did_you_mean(word, known)}')
    if (request.method, request.domain) == ("svf", "time"):
        raise InputError('--method "svf" chooses its model by frequency. Leave --domain out.')
    seconds = None if period is None else _quantity("period", period, parse_period)
    if seconds == 0:
        raise InputError("--period must be more than 0.")
    path = None if output is None else Path(output).expanduser()
    if path:
        _check_model_path(path, overwrite, source, validate)
    columns = [name.strip() for name in frf.split(",")] if isinstance(frf, str) else frf
    reading = ReadOptions(u, y, instrument, columns, seconds, hold, request.band, decimal)

    measured, other = read_measurement(source, reading), None
    if validate is not None:
        name = str(validate) if isinstance(validate, str | os.PathLike) else "the data given"
        with naming("--validate"):
            other = read_measurement(validate, reading).data, name
    if friction:
        found = _rigid_body(measured.data, request, other is not None)
    else:
        found = fit_model(measured.data, request, other)
    if path:
        weight = found.uncertainty if isinstance(found.plant.system, Roots) else None
        write_model(path, found.plant, weight, overwrite, found.operating_point)
    found = replace(found, inputs=measured.inputs, outputs=measured.outputs)
    return replace(found, unit=measured.unit, notes=measured.notes + found.notes)


def _rigid_body(measured: Measured, request: FitRequest, validates: bool) -> Identification:
    from forerun.offline_design.identification.rigid_body import fit_rigid_body

    if not (isinstance(measured, Series) and measured.is_scalar):
        raise InputError("--friction needs one input and one position in time. Give --u and --y.")
    if validates or request != FitRequest(None, None, 0, request.delay, True, _band(None), "ml"):
        raise InputError("--friction fits a rigid body. Of the model's options it takes --delay.")
    return fit_rigid_body(measured, request)


def _check_model_path(path: Path, overwrite: bool, *sources: Any) -> None:
    if path.suffix.lower() not in (".json", ".mat", ".npz"):
        raise InputError(
            f"{path}: a model is written as .json, .mat or .npz. Change the suffix; "
            "or, to name the output's column, use --y."
        )
    for source in sources:
        is_file = isinstance(source, str | os.PathLike)
        if is_file and Path(source).expanduser().resolve() == path.resolve():
            raise InputError(f"{path} holds the measurements. Choose another name for the model.")
    check_writable(path, overwrite)


def _count(name: str, value: Any, least: int, most: int) -> int:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"--{name} must be a whole number from {least} to {most}, not {value}.")
    return int(value)


def _quantity(name: str, value: Any, parse: Callable[[str], float]) -> float:
    with naming(f"--{name}"):
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = parse(str(value))
        if not 0 <= number < math.inf:
            raise InputError(f"expected a finite number of 0 or more, not {value}.")
    return number


def _band(band: Sequence[float | str] | None) -> tuple[float, float]:
    if band is None:
        return 0.0, math.inf
    given = [] if isinstance(band, str | numbers.Real) else list(band)
    ends = [_quantity("band", end, parse_frequency) for end in given]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError("--band takes LOW and HIGH in Hz, with LOW less than HIGH.")
    return ends[0], ends[1]
