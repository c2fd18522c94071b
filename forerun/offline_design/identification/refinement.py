"""Weighted maximum likelihood, as in Ohnishi, Beauduin and Fujimoto (2019), section V-B."""

from collections.abc import Callable

import numpy as np

from forerun.arrays import Complexes, Floats, real_rows
from forerun.errors import ForerunError
from forerun.offline_design.identification.descent import descend
from forerun.offline_design.identification.response import Response, penalty, penalty_slope
from forerun.offline_design.identification.sections import Sections
from forerun.offline_design.identification.structure import ModelStructure
from forerun.plant import Plant

_MOST_REWEIGHTINGS = 6


def refine(
    plant: Plant, structure: ModelStructure, response: Response, steps: int, final: bool = False
) -> Plant:
    """Fit the parameters and the lines' spreads in turn, each time for at most `steps` steps.

    A `final` fit samples the model exactly, converges further, and scales the spreads by the
    model's size: scaling by the measured size favours the lines that noise has made small.
    """
    measured, tolerance = np.abs(response.value), 1e-4 if final else 0.02
    for _ in range(_MOST_REWEIGHTINGS):
        sections = Sections(plant, structure, response)
        predict = _exactly(sections, response) if final and response.hold else sections.evaluate
        predicted = predict(sections.start)
        sizes = np.clip(np.abs(predicted), measured / 2, 2 * measured) if final else measured
        _, spreads = response.likelihood(predicted, sizes)
        parameters, gained = _descend(sections, predict, response.value, spreads, steps, tolerance)
        plant = sections.plant(parameters)
        if gained < (0.01 if final else 0.1 * len(response)):
            break
    return plant


def _exactly(sections: Sections, response: Response) -> Callable[[Floats], Complexes]:
    def predict(parameters: Floats) -> Complexes:
        try:
            return response.predicted(sections.plant(parameters))
        except (ForerunError, np.linalg.LinAlgError):  # a trial step to a plant beyond sampling
            return np.full(len(response), np.nan, dtype=complex)

    return predict


def _descend(
    sections: Sections,
    predict: Callable[[Floats], Complexes],
    value: Complexes,
    spreads: Floats,
    steps: int,
    tolerance: float,
) -> tuple[Floats, float]:
    """The better parameters, and how much log-likelihood they gain."""

    def judge(parameters: Floats) -> tuple[Complexes, float]:
        errors = (value - predict(parameters)) / spreads
        return errors, float(penalty(np.abs(errors) ** 2).sum())

    def linearise(parameters: Floats, errors: Complexes) -> tuple[Floats, Floats]:
        weights = np.sqrt(penalty_slope(np.abs(errors) ** 2))
        slopes = sections.slopes(parameters) * (weights / spreads)[:, None]
        return real_rows(slopes), real_rows(weights * errors)

    bounds = sections.lower, sections.upper
    parameters, _, gained = descend(judge, linearise, sections.start, bounds, steps, tolerance)
    return parameters, gained
