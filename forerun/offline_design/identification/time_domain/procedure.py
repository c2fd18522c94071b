"""Choose a model on a shortened record, fit it to the whole, and gather the evidence for it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from forerun.arrays import Floats
from forerun.errors import ForerunError, InputError
from forerun.offline_design.identification.doubts import gain_doubt, instability_note, root_doubts
from forerun.offline_design.identification.properties import poles_of, steady_gain_of, zeros_of
from forerun.offline_design.identification.request import FitRequest
from forerun.offline_design.identification.resting import as_operating_point, operating_point
from forerun.offline_design.identification.result import (
    Candidate,
    Identification,
    Misfit,
    Traces,
    relative_error_bound,
)
from forerun.offline_design.identification.series import MOST_GROWTH, Series
from forerun.offline_design.identification.time_domain.hum import without_hum
from forerun.offline_design.identification.time_domain.lines import Lines, lines_of
from forerun.offline_design.identification.time_domain.noise import (
    driven_up_to,
    white_level,
    whitening_taps,
)
from forerun.offline_design.identification.time_domain.record import Past, Record
from forerun.offline_design.identification.time_domain.regression import Regression, TimeFit
from forerun.offline_design.identification.time_domain.scoring import charge, score
from forerun.offline_design.identification.time_domain.selection import (
    INTEGRATING,
    Selection,
    select,
)
from forerun.offline_design.linear import simulate
from forerun.offline_design.model import Model
from forerun.plant import Plant
from forerun.units import with_unit

# A model is doubted if it leaves more than this share of the output, and more than noise would.
_POOR = 0.05
# It is also doubted if its fit is lower by this much on data that it was not fitted to.
_WORSE = 0.15
# Enough poles to show that a plant is unstable.
_UNSTABLE_ORDER = 4


def fit_in_time(
    series: Series, request: FitRequest, other: tuple[Series, str] | None = None
) -> Identification:
    """`other` is a separate series to validate on, with its name."""
    closed_loop = series.instrument is not None
    if closed_loop and request.band[1] == np.inf:
        request = replace(request, band=(request.band[0], driven_up_to(series)))
    # Feedback would have passed the hum on to the input.
    series, tones = (series, []) if closed_loop else without_hum(series)
    record = Record.of(series, request.band)
    with np.errstate(all="ignore"):
        # The model of the noise, which a closed loop needs, holds only at the record's own rate.
        chosen = select(record.for_search(may_average=not closed_loop), request, closed_loop)
        fit = _on(record, chosen.fit)
        lines, left = _lines(fit, fit.plant, series), _simulation_error(fit, record)
        misfit = lines.misfit(_explained(record, left))
        held, validation, words = _validated(fit, series, request, other) or (lines, misfit, "")
        wrong = _instability(chosen.fit, request, closed_loop)
        notes = [wrong] if wrong else list(_notes(fit, request, series, lines))
        if not wrong and (validation.fit or 1) < min((misfit.fit or 1) - _WORSE, 1 - 2 * _WORSE):
            notes.append(
                f"The model does not predict {words} well. Record for longer, with steps of "
                "several lengths, or try a lower --order."
            )
        notes += [
            f"Hum at {with_unit(tone, 'Hz')} was taken out of the readings." for tone in tones
        ]
        orders = _candidates(chosen, lines, held)
    whole = Candidate(fit.form.order, len(zeros_of(fit.plant)), misfit.median, validation.median, 0)
    return Identification(
        plant=fit.plant,
        method=request.method,
        response=lines.response,
        uncertainty=relative_error_bound(fit.plant, lines.response),
        misfit=misfit,
        validation=validation,
        validated_on=words or "the data that were fitted",
        orders=orders if series.is_scalar else (whole,),
        period=series.period,
        notes=tuple(notes),
        operating_point=_operating_point(fit, series),
        domain="time",
        deviations=fit.deviations,
        traces=Traces(record.u, series.y.reshape(record.y.shape), _simulated(record, left)),
    )


def without_inputs(series: Series, kept: int) -> Floats:
    """The outputs, less what the inputs after the first `kept` did to them."""
    request = FitRequest(None, None, 0, None, True, (0.0, np.inf), "ml")
    record, closed_loop = Record.of(series, request.band), series.instrument is not None
    with np.errstate(all="ignore"):
        fit = _on(record, select(record.for_search(not closed_loop), request, closed_loop).fit)
    sampled = Model(fit.plant, series.period, series.io_delay).sampled
    others = fit.regression.u * (np.arange(record.inputs) >= kept)
    late = np.pad(others, ((sampled.delay_ticks, 0), (0, 0)))[: len(others)]
    return series.y - simulate(sampled.system, late)


def _on(record: Record, start: TimeFit) -> TimeFit:
    """The model of `start`, fitted to `record`, whose period may be another."""
    own, ratio = start.regression, record.period / start.period
    chains = tuple(replace(chain, poles=chain.poles * ratio) for chain in start.guess.chains)
    guess = start.guess._replace(chains=chains, delay=start.guess.delay / ratio)
    record = replace(record, whitening=own.record.whitening, burstiness=own.record.burstiness)
    if own.past == "free":
        # Until the delay has passed, the output answers an input from before the record.
        unknown = int(min(guess.delay + record.io_delay, len(record) / 4) + 1.5)
        record = record.from_sample(unknown)
    return Regression(record, own.past, own.stable, own.weights).refine(guess, tolerance=0.01)


def _lines(fit: TimeFit, plant: Plant, series: Series, rows: slice = slice(None)) -> Lines:
    regression = fit.regression
    u = np.repeat(regression.u[:, None], regression.record.outputs, axis=1)
    if regression.past == "idle" and not rows.start:
        u[0] = 0  # so that the step at the start counts
    inputs, residual = regression.filtered(fit, u)[rows], (fit.residual / regression.weights)[rows]
    lines = lines_of(plant, inputs, residual, series.blank_response(), series.period)
    band = lines.response.within(*np.array(regression.record.band) / series.period)
    return lines._replace(response=band) if len(band) else lines


def _simulation_error(fit: TimeFit, record: Record) -> Floats | None:
    """From the best initial state and offsets; None if the model is too unstable to simulate."""
    if poles_of(fit.plant).real.max() * len(record) * record.period > MOST_GROWTH:
        return None
    past: Past = "idle" if fit.regression.past == "idle" else "free"
    return Regression(replace(record, band=(0, 1)), past, True).applied(fit).residual


def _simulated(record: Record, left: Floats | None) -> Floats | None:
    return None if left is None else np.where(record.known > 0, record.y - left, np.nan)


def _explained(record: Record, left: Floats | None) -> float | None:
    """For the output that is explained least."""
    if left is None:
        return None
    means = (record.y * record.known).sum(axis=0) / record.known.sum(axis=0)
    whole = np.linalg.norm((record.y - means) * record.known, axis=0)
    return float((1 - np.linalg.norm(left, axis=0) / whole).min())


def _validated(
    fit: TimeFit, series: Series, request: FitRequest, other: tuple[Series, str] | None
) -> tuple[Lines, Misfit, str] | None:
    """On the other series; or else on the last third, if the inputs move there and before."""
    own, first = fit.regression, 0
    series, words = other or (series, "")
    record = Record.of(series, request.band)
    if other:
        if record.u.shape[1:] + record.y.shape[1:] != (own.record.inputs, own.record.outputs):
            raise InputError("--validate: it has other numbers of inputs and outputs. Name them.")
    else:
        if not (first := record.held_out):
            return None
        fit, words = _on(record[:first], fit), f"the last {len(series) - first} samples"
        record = record.from_sample(first)
    past = own.past if first and own.past != "free" else "free"
    applied = Regression(replace(record, whitening=own.record.whitening), past, own.stable)
    lines = _lines(applied.applied(fit), fit.plant, series, slice(first, None))
    return lines, lines.misfit(_explained(record, _simulation_error(fit, record))), words


def _candidates(chosen: Selection, lines: Lines, held: Lines) -> tuple[Candidate, ...]:
    least = min((score for _, score in chosen.tried.values()), default=0.0)
    return tuple(
        Candidate.of(*shape, fit.plant, lines.response, held.response, score - least)
        for shape, (fit, score) in sorted(chosen.tried.items())
    )


def _leaves_structure(fit: TimeFit, share: float) -> bool:
    record, left = fit.regression.record, fit.regression.left(fit)
    return any(
        error.std() > max(share * y.std(), 2 * white_level(error))
        or error.std() > max(share / 10 * y.std(), 5 * white_level(error))
        for error, y in zip(left.T, record.y.T, strict=True)
    )


def _instability(fit: TimeFit, request: FitRequest, closed_loop: bool) -> str:
    """Words for an unstable model, if it would fit far better than the stable one."""
    record = fit.regression.record
    span = len(record) * record.period
    # Many slow poles together can mimic one that grows.
    is_odd = (np.abs(poles_of(fit.plant)) * span < 3).sum() > 2 * record.outputs
    if not request.stable or not (is_odd or _leaves_structure(fit, 0.01 if closed_loop else _POOR)):
        return ""
    record = replace(record, whitening=(np.ones(1),) * record.outputs, burstiness=1.0)
    with suppress(ForerunError):
        freed = select(record, replace(request, stable=False), closed_loop, _UNSTABLE_ORDER).fit
        poles = poles_of(freed.plant)
        # In closed loop, a slowly growing pole can stand for a steady load or for friction.
        least = (8 if closed_loop else 1) / span
        grows = poles.real > np.maximum(3 * freed.deviations.poles.real, least)
        is_simpler = not closed_loop and score(freed) < score(fit) - 3 * charge(record)
        if grows.any() and (is_simpler or (_innovation(freed) < 0.7 * _innovation(fit)).any()):
            return instability_note(poles[grows])
    return ""


def _innovation(fit: TimeFit) -> Floats:
    """The deviation of what no model of the noise predicts either, in each output."""
    left = fit.regression.left(fit)
    left = left - left.mean(axis=0)
    return np.array([np.convolve(e, whitening_taps(e), "valid").std() for e in left.T])


def _notes(fit: TimeFit, request: FitRequest, series: Series, lines: Lines) -> Iterator[str]:
    record, plant = fit.regression.record, fit.plant
    first_step = np.abs(record.u[0] - record.idle) > 0.1 * np.abs(fit.regression.u).max(axis=0)
    if fit.regression.past == "idle" and first_step.any():
        yield (
            f"The input is taken to have been {', '.join(f'{u:g}' for u in record.idle)} until the "
            "first sample, with the plant at rest. If it was not, record from before the first step."
        )
    if _leaves_structure(fit, _POOR):
        closed = series.instrument is not None
        yield (
            "The model leaves far more of the output than noise would, so the plant may be "
            "nonlinear, or disturbed. Try smaller steps about one level, or --friction for a "
            "motion axis" + ("." if closed else "; if the loop was closed, name --instrument.")
        )
    if max(chain.integrators for chain in fit.guess.chains) > request.integrators:
        yield (
            "The model integrates: the data show that any lag in its place would be over "
            f"{with_unit(len(record) * record.period / INTEGRATING, 's', 2)}."
        )
    span, top = len(record) * record.period, 2 * np.pi * min(record.band[1], 1 / 6) / record.period
    first = int((np.abs(fit.regression.u) > 0.05 * np.abs(fit.regression.u).max(0)).argmax(0).max())
    held = span - first * record.period - plant.delay
    yield from gain_doubt(plant, fit.deviations, float(np.abs(lines.response.value[0])), held)
    yield from root_doubts(plant, fit.deviations, 1 / span, top)


def _operating_point(fit: TimeFit, series: Series) -> dict[str, Any] | None:
    record, past = fit.regression.record, fit.regression.past
    if past == "free" and series.is_scalar:
        return operating_point(series, fit.plant)
    u, y = record.input_before(past), fit.offsets
    if past == "free":
        gain, means = steady_gain_of(fit.plant), record.u.mean(axis=0)
        u, y = means, record.y.mean(axis=0) if gain is None else y + gain @ (means - u)
    return as_operating_point(series, u, y)
