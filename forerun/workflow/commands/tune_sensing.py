"""What `tune` takes the sensors to be, and how much of their faults it lets into the input."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from forerun.arrays import Floats
from forerun.errors import ForerunError, InputError, naming
from forerun.files.numbers import as_vector
from forerun.offline_design.limits import build_limits
from forerun.offline_design.methods.gains import inverse_series
from forerun.offline_design.model import Model
from forerun.offline_design.references import build_reference
from forerun.offline_design.tuning.sensing import Sensing
from forerun.schema.base import per_channel
from forerun.workflow.experiments.experiment import Experiment
from forerun.workflow.planning.operating_point import build_operating_point

#: One value for all channels, or one for each.
Levels = float | str | Sequence[float] | None

# Shares of the input that the reference needs, and of half the range: the least allowed, and
# what is allowed without a reference.
_OF_THE_NEED, _LEAST_OF_THE_RANGE, _OF_THE_RANGE = 0.1, 0.01, 0.05
_SAMPLES = 4000


def sensing_of(
    experiment: Experiment, model: Model, step: Levels, noise: Levels, most: Levels
) -> Sensing:
    driver = experiment.driver
    steps, noises = (
        _levels(getattr(driver, key, None) if given is None else given, model.outputs, option)
        for given, key, option in (
            (step, "output_step", "--sensor-step"),
            (noise, "output_noise", "--sensor-noise"),
        )
    )
    if most is not None:
        if not (allowed := _levels(most, model.inputs, "--max-input-noise")).all():
            raise InputError("--max-input-noise must be more than 0.")
        return Sensing(steps, noises, allowed)
    if not (steps.any() or noises.any()):
        return Sensing(steps, noises, np.full(model.inputs, np.inf))
    half = (
        np.diff(build_limits(experiment.limits, model, hardware=False).input_range, axis=0)[0] / 2
    )
    need, least = (
        _needed_input(experiment, model),
        np.where(half < np.inf, _LEAST_OF_THE_RANGE * half, 0),
    )
    allowed = np.where(need > 0, np.maximum(_OF_THE_NEED * need, least), _OF_THE_RANGE * half)
    return Sensing(steps, noises, allowed)


def _levels(given: Levels, channels: int, option: str) -> Floats:
    with naming(option):
        values = None if given is None else as_vector(given)
        if values is not None and (values < 0).any():
            raise InputError("it cannot be negative.")
    return per_channel(None if values is None else values.tolist(), channels, option)


def _needed_input(experiment: Experiment, whole: Model) -> Floats:
    """Roughly, by the reference's position, velocity and acceleration; 0 if that cannot be told."""
    needed = np.zeros(experiment.plant.plant.inputs)
    with suppress(ForerunError):
        rest = build_operating_point(experiment).output[whole.tracked_outputs]
        model = whole.tracked_part
        reference = build_reference(experiment.reference, model, rest=rest).waveform
        weights = inverse_series(model)[:3]
        end = experiment.loop.duration or 0.0
        starts = [segment.start for segment in reference.segments()]
        edges = np.unique(
            np.clip([0.0, *starts, end or 2 * max(starts, default=0)], 0, end or None)
        )
        times = np.interp(np.linspace(0, len(edges) - 1, _SAMPLES), np.arange(len(edges)), edges)
        values = reference.with_derivatives(2)(times).reshape(_SAMPLES, 3, -1)
        needed = np.abs(np.einsum("tdo,dio->ti", values, weights)).max(axis=0)
    return needed
