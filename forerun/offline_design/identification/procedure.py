"""Choose a structure on part of the data, validate on the rest, then fit to all."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from forerun.arrays import real_rows
from forerun.errors import ForerunError, InputError
from forerun.offline_design.identification.doubts import gain_doubt, instability_note, root_doubts
from forerun.offline_design.identification.estimation import Data, estimate, hold_out
from forerun.offline_design.identification.properties import (
    Deviations,
    deviations,
    inverse_of_information,
)
from forerun.offline_design.identification.request import FitRequest
from forerun.offline_design.identification.response import Response
from forerun.offline_design.identification.result import (
    Candidate,
    Identification,
    Misfit,
    relative_error_bound,
)
from forerun.offline_design.identification.search import Fit, Search, final_fit
from forerun.offline_design.identification.sections import Sections
from forerun.offline_design.identification.state_variable_filter import filtered_fit
from forerun.offline_design.identification.structure import ModelStructure, roots_of
from forerun.plant import Plant
from forerun.units import with_unit

_POOR_MISFIT, _POOR_FIT = 0.2, 0.1


def fit_in_frequency(
    data: Data, request: FitRequest, other: tuple[Data, str] | None = None
) -> Identification:
    """`other` is separate data to validate on, with its name."""
    found = _identified(data, request, other)
    while request.zeros is None and _has_idle_zero(found):
        fewer = replace(request, order=len(found.poles), zeros=len(found.zeros) - 1)
        simpler = _identified(data, fewer, other)
        if simpler.misfit.rms > 1.2 * found.misfit.rms:
            break
        found = simpler
    return found


def _has_idle_zero(found: Identification) -> bool:
    """One that is unstable or far above the band, and that the data do not even place on its side."""
    assert found.deviations is not None
    zeros, top = found.zeros, found.response.omegas[-1]
    suspect = (zeros.imag == 0) & ((zeros.real > 0) | (np.abs(zeros) > 3 * top))
    return bool((suspect & (2 * found.deviations.zeros.real > np.abs(zeros))).any())


def _identified(data: Data, request: FitRequest, other: tuple[Data, str] | None) -> Identification:
    require_lines(len(data.response), request)
    training, held, words = (data, *other) if other else hold_out(data, request.band)
    if not other and len(training.response) < request.simplest.parameters:
        training, held, words = hold_out(Data(data.response), request.band)
    with np.errstate(all="ignore"):
        search, chosen = _choose(training.response, request)
        if training.series is not None and training.series.gaps:
            training = _fitted(chosen, training, request)[1]
            search, chosen = _choose(training.response, request)
        if request.method == "svf" and training.series is None:
            training, words = data, "lines of the data that were fitted"
        trained, training = _fitted(chosen, training, request)
        if other:
            plant, data = trained, training
        else:
            data = _bridged(data, request, trained)
            plant, data = _fitted(_best_for(data.response, chosen, trained), data, request)
        held = _bridged(held, request, trained)
        misfit, spread = _misfit(plant, data), _deviations(plant, chosen.structure, data.response)
        wrong = _instability(chosen, search, request, misfit)
        return Identification(
            plant=plant,
            method=request.method,
            response=data.response,
            uncertainty=relative_error_bound(plant, data.response),
            misfit=misfit,
            validation=_misfit(trained, held),
            validated_on=words,
            orders=_candidates(search, held.response),
            period=None if data.series is None else data.series.period,
            notes=(wrong,) if wrong else (*_notes(plant, data.response, request, misfit, spread),),
            deviations=spread,
        )


def _choose(response: Response, request: FitRequest) -> tuple[Search, Fit]:
    search = Search(response)
    return search, search.choose(request.simplest, request.order, request.zeros)


def lines_needed(request: FitRequest) -> int:
    """A third of them is held out."""
    return (3 * request.simplest.parameters + 1) // 2 + 1


def require_lines(count: int, request: FitRequest) -> None:
    if count < (needed := lines_needed(request)):
        raise InputError(
            f"only {count} frequencies in the band rise above the noise, but this model "
            f"needs {needed}. Widen --band, lower --order, or excite more frequencies for longer."
        )


def _best_for(response: Response, chosen: Fit, trained: Plant) -> Fit:
    """More data may show a better minimum than the one that part of them led to."""
    search = Search(response)
    search.adopt(trained, chosen.structure)
    return search.fit(chosen.structure)


def _fitted(start: Fit, data: Data, request: FitRequest) -> tuple[Plant, Data]:
    """The model, and the data with their missing readings bridged by it."""
    if request.method == "svf" and data.series is not None:
        return filtered_fit(data.series, start.structure, data.response), data
    plant = final_fit(start, data.response)
    if data.series is not None and data.series.gaps:
        data = _bridged(data, request, plant)
        plant = final_fit(_best_for(data.response, start, plant), data.response)
    return plant, data


def _bridged(data: Data, request: FitRequest, plant: Plant) -> Data:
    if data.series is None or not data.series.gaps:
        return data
    again = estimate(data.series, request.band, plant)
    return again if len(again.response) >= 0.9 * len(data.response) else data


def _misfit(plant: Plant, data: Data) -> Misfit:
    errors = data.response.misfit(data.response.predicted(plant))
    return Misfit.of(errors, None if data.series is None else data.series.explained(plant))


def _candidates(search: Search, held: Response) -> tuple[Candidate, ...]:
    least = search.score(search.best())
    candidates = [
        Candidate.of(
            key.order, key.zeros, fit.plant, search.response, held, search.score(fit) - least
        )
        for key, fit in search.fits.items()
    ]
    return tuple(sorted(candidates, key=lambda each: (each.order, each.zeros)))


def _deviations(plant: Plant, structure: ModelStructure, response: Response) -> Deviations:
    structure = structure if plant.delay else replace(structure, delay=0.0)
    sections, predicted = Sections(plant, structure, response), response.predicted(plant)
    spreads = response.likelihood(predicted)[1]
    is_free = sections.lower < sections.upper
    slopes = real_rows(sections.slopes(sections.start) * is_free / spreads[:, None])
    slopes = np.vstack([slopes, np.abs(slopes).max() * sections.idle_directions()])
    # Lines that share data, or a fault of the model, have like errors, and count for fewer.
    errors = (response.value - predicted) / spreads
    likeness = (
        np.correlate(errors, errors, "full")[len(errors) :].real / np.vdot(errors, errors).real
    )
    shared = 1 + 2 * likeness[: int(np.append(likeness <= 0, True).argmax())].sum()
    return deviations(sections.plant, sections.start, inverse_of_information(slopes) * shared / 2)


def _relative_noise(lines: Response) -> float:
    return float(np.median(lines.deviation / np.abs(lines.value)))


def _instability(chosen: Fit, search: Search, request: FitRequest, misfit: Misfit) -> str:
    """Words for an unstable model, if it would fit far better than the stable one."""
    lines = search.response
    if not request.stable or misfit.rms < max(_POOR_MISFIT / 10, 3 * _relative_noise(lines)):
        return ""
    with suppress(ForerunError):
        freed = _choose(lines, replace(request, stable=False))[1]
        poles = roots_of(freed.plant).poles
        # A lightly damped or very slow pole may stray across the axis.
        grows = poles.real > np.maximum(0.02 * np.abs(poles), lines.omegas[0] / 10)
        if grows.any() and search.score(freed) < search.score(chosen) - len(lines) / 2:
            return instability_note(poles[grows])
    return ""


def _notes(
    plant: Plant, response: Response, request: FitRequest, misfit: Misfit, spread: Deviations
) -> Iterator[str]:
    roots, (low, high) = roots_of(plant), response.omegas[[0, -1]]
    noise = _relative_noise(response)
    if misfit.median > max(_POOR_MISFIT, 2 * noise):
        remedy = ", or --unstable if the plant is" if request.stable else ""
        yield f"The model fits poorly. Try a higher --order or a narrower --band{remedy}."
    elif misfit.fit is not None and misfit.fit < _POOR_FIT:
        yield "The model explains little of the output. Check the channels, or excite harder."
    slow = int((np.abs(roots.poles) < low / 100).sum())
    if slow > request.integrators:
        yield (
            f"The data cannot tell {slow} pole(s) from an integrator. "
            f"If the plant has that many, give --integrators {slow}."
        )
    for pole in roots.poles[roots.poles.imag > high]:
        yield (
            f"The resonance at {with_unit(abs(pole) / (2 * np.pi), 'Hz')} is above the band, "
            "so its frequency and damping are poorly known."
        )
    if slow <= request.integrators:
        yield from gain_doubt(plant, spread, float(np.abs(response.value[0])), 2 * np.pi / low)
    yield from root_doubts(plant, spread, low, high)
