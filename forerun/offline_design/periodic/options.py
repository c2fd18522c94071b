"""The keys of [feedforward] that describe a periodic signal, and what is uncertain."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, WithJsonSchema, model_validator

from forerun.errors import InputError
from forerun.files.numbers import as_matrix
from forerun.schema.base import Channel, Count, FilePath, Frequency, Number, Sizes, Table, Word
from forerun.schema.reference import AnyReference


def _uncertainty(value: Any) -> list[list[float]]:
    rows = as_matrix(value)
    if rows.size == 1:
        rows = np.array([[0.0, rows.item()]])
    if rows.shape[1] != 2 or not len(rows):
        raise InputError("expected a relative error such as 0.05, or rows of [Hz, relative error].")
    if (rows < 0).any() or (np.diff(rows[:, 0]) <= 0).any():
        raise InputError("the frequencies must rise from 0 or more, and the errors be 0 or more.")
    return list(rows.tolist())


Uncertainty = Annotated[
    list[list[float]], BeforeValidator(_uncertainty), WithJsonSchema({"type": ["number", "array"]})
]


class MeasuredDisturbance(Table):
    """A periodic disturbance that the driver measures."""

    channel: Channel = 1
    """Which of the measured channels, counted from 1."""
    enters: Annotated[Literal["input", "output"], Word] = "input"
    signal: AnyReference | None = None
    """Its waveform, written as a [reference] is. Only the sizes of its harmonics are used."""


class PeriodicOptions(Table):
    disturbance: MeasuredDisturbance | None = None
    """Cancel this, rather than follow the reference."""
    harmonics: Annotated[list[Count], Field(min_length=1)] | None = None
    """Those to design for; 0 is the mean. By default all that the waveform has."""
    harmonic_weights: Sizes | None = None
    """The rms of each of `harmonics`, in any unit. By default the waveform's, or else all alike."""
    fundamental: Frequency | None = None
    """That of the listed harmonics, in place of a waveform's."""
    period_uncertainty: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    """By what share the fundamental may be off: 0.02 is ±2%."""
    uncertainty: Uncertainty | None = None
    """The model's relative error: one number, or rows of [Hz, error] joined by straight lines."""
    uncertainty_file: FilePath | None = None
    """A model file that holds that error, as `forerun identify` writes."""

    @model_validator(mode="after")
    def _is_whole(self) -> "PeriodicOptions":
        harmonics, weights = self.harmonics, self.harmonic_weights
        if self.uncertainty is not None and self.uncertainty_file is not None:
            raise InputError("has both uncertainty and uncertainty_file. Keep one.")
        if harmonics is None and (weights is not None or self.fundamental is not None):
            raise InputError("fundamental and harmonic_weights need harmonics, such as [0, 1, 3].")
        if harmonics is not None and len(set(harmonics)) < len(harmonics):
            raise InputError("harmonics names one of them twice.")
        if harmonics is not None and weights is not None:
            if len(weights) != len(harmonics):
                raise InputError(
                    f"has {len(harmonics)} harmonics but {len(weights)} harmonic_weights."
                )
            if not all(weights):
                raise InputError("harmonic_weights must be more than 0. Leave that harmonic out.")
        return self
