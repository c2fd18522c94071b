"""[reference]. Disturbances of the double are written in the same way."""

import math
from itertools import pairwise
from numbers import Real
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidatorFunctionWrapHandler,
    WithJsonSchema,
    WrapValidator,
    model_validator,
)

from forerun.errors import InputError
from forerun.schema.base import (
    Channel,
    Count,
    FilePath,
    Frequency,
    Number,
    PositiveTime,
    Sizes,
    Table,
    Time,
    Vector,
    normal_word,
)
from forerun.schema.kinds import by_kind
from forerun.units import parse_time


def _odd(degree: int) -> int:
    if degree % 2 == 0:
        raise InputError(
            f"a move is as smooth at both ends, so its degree is odd. Use {degree + 1}."
        )
    return degree


Degree = Annotated[Count, Field(le=99), AfterValidator(_odd)]


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return value if isinstance(value, list | tuple) else [value]


Columns = Annotated[
    list[str],
    BeforeValidator(lambda value: [str(column) for column in _listed(value)]),
    WithJsonSchema({"type": ["array", "string", "integer"]}),
]
DecimalMark = Literal[".", ","]

MAX_SMOOTHING_ORDER = 49
MAX_FILTER_ORDER = 24
MAX_LEVANT_ORDER = 8


def _time_or_auto(value: Any, _: ValidatorFunctionWrapHandler) -> float | str:
    """By hand, since a union would report each of its members' complaints."""
    if normal_word(value) == "auto":
        return "auto"
    seconds = parse_time(value) if isinstance(value, str) else value
    if (
        isinstance(seconds, bool)
        or not isinstance(seconds, Real)
        or not 0 < float(seconds) < math.inf
    ):
        raise InputError('expected a time above 0, or "auto".')
    return float(seconds)


class ReferenceTable(Table):
    """The keys that every kind of reference takes."""

    start: Time = 0.0
    """When it begins. It is 0 before."""
    setpoint_time: PositiveTime | None = None
    """About how long the reference takes to reach a setpoint that is given during a run."""
    smoothing: Annotated[float | str, WrapValidator(_time_or_auto)] | None = None
    """The length of a polynomial that leads from rest into the reference, and so delays it.
    "auto" is the least within smoothing_bounds."""
    smoothing_order: Annotated[Count, Field(le=MAX_SMOOTHING_ORDER)] | None = None
    """How many derivatives it makes continuous. By default 7, or two fewer than there are bounds."""
    smoothing_bounds: (
        Annotated[Sizes, Field(min_length=2, max_length=MAX_SMOOTHING_ORDER + 2)] | None
    ) = None
    """The largest modulus of that polynomial, of its slope, and of each further derivative."""

    @model_validator(mode="after")
    def _has_whole_smoothing(self) -> Self:
        bounds, order = self.smoothing_bounds, self.smoothing_order
        if self.smoothing is None and (bounds or order is not None):
            raise InputError(
                'has keys for a smoothing, but none. Set smoothing to a time or "auto".'
            )
        if self.smoothing == "auto" and not bounds:
            raise InputError(
                'smoothing = "auto" needs smoothing_bounds, such as [level, speed, acceleration].'
            )
        if bounds and min(bounds) == 0:
            raise InputError("smoothing_bounds must be above 0.")
        if bounds and order is not None and len(bounds) > order + 2:
            raise InputError(
                f"smoothing_order = {order} takes at most {order + 2} smoothing_bounds. Raise it."
            )
        return self


class Rest(ReferenceTable):
    """The reference stays at 0."""

    kind: Literal["rest"]


class Move(ReferenceTable):
    """A polynomial step from rest to rest."""

    kind: Literal["move"]
    height: Vector
    """One for all outputs, or one for each."""
    time: PositiveTime
    degree: Degree = 15
    """Degree 2k + 1 has k continuous derivatives."""


class Step(Table):
    """A move, by `height` or `to` a level, then a dwell. Either may stand alone."""

    height: Vector | None = None
    to: Vector | None = None
    time: PositiveTime | None = None
    degree: Degree | None = None
    dwell: Time = 0.0

    @model_validator(mode="after")
    def _is_whole(self) -> "Step":
        if self.height is not None and self.to is not None:
            raise InputError("has both height and to. Keep one.")
        if (self.height is None and self.to is None) != (self.time is None):
            raise InputError("a move needs a time, and a height or a level to go to.")
        if self.time is None and not self.dwell:
            raise InputError("needs a move or a dwell.")
        return self


class Sequence(ReferenceTable):
    """Moves and dwells, one after another."""

    kind: Literal["sequence"]
    moves: Annotated[list[Step], Field(min_length=1)]
    degree: Degree = 15
    """For the moves that give none."""
    repeat: bool = False
    """Repeat without end. Each round starts where the last one ended."""


class Sines(ReferenceTable):
    """offset + Σ amplitude · sin(omega·t + phase)."""

    kind: Literal["sines"]
    amplitudes: list[Vector]
    """One for each sine; each may be a list with a value for each output."""
    omegas: Vector | None = None
    """In rad/s."""
    frequencies: list[Frequency] | None = None
    """In Hz, in place of omegas."""
    phases: Vector | None = None
    """In radians."""
    offset: Vector | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> "Sines":
        if (self.omegas is None) == (self.frequencies is None):
            raise InputError("needs either omegas, in rad/s, or frequencies, in Hz.")
        for key in ("omegas", "frequencies", "phases"):
            values = getattr(self, key)
            if values is not None and len(values) != len(self.amplitudes):
                raise InputError(f"has {len(self.amplitudes)} amplitudes but {len(values)} {key}.")
        return self


class Summand(Table):
    """polynomial(t) · exp(rate·t), times sin(omega·t + phase) if it has a frequency."""

    polynomial: Annotated[Vector, Field(min_length=1, max_length=100)] = Field([1.0])
    """Highest power first: [2, 1] is 2t + 1."""
    rate: Number = 0.0
    """In 1/s; below 0 for a decay."""
    omega: Annotated[Number, Field(gt=0)] | None = None
    """In rad/s."""
    frequency: Frequency | None = None
    """In Hz, in place of omega."""
    phase: Number = 0.0
    """In radians."""
    shape: Vector | None = None
    """A factor for each output."""

    @model_validator(mode="after")
    def _has_one_frequency(self) -> Self:
        if self.omega and self.frequency:
            raise InputError("has both omega and frequency. Keep one.")
        if self.phase and not (self.omega or self.frequency):
            raise InputError("a phase needs an omega or a frequency.")
        return self


class Repeatable(ReferenceTable):
    repeat: bool = False
    """Repeat without end."""
    cycle_time: PositiveTime | None = None
    """The length of one round. For samples, by default one interval more than they span."""

    @model_validator(mode="after")
    def _has_whole_cycle(self) -> Self:
        if self.cycle_time and not self.repeat:
            raise InputError("has a cycle_time, but does not repeat. Set repeat = true.")
        if self.repeat and not self.cycle_time and not isinstance(self, Sampled):
            raise InputError("repeat needs a cycle_time, the length of one round.")
        return self


class Terms(Repeatable):
    """A sum of polynomial × exponential × sinusoid terms, which may grow without bound."""

    kind: Literal["terms"]
    terms: Annotated[list[Summand], Field(min_length=1)]


class Rough(ReferenceTable):
    """The keys that give derivatives to a signal that has none."""

    filter_time: PositiveTime | None = None
    """Pass it through equal lags, which do 99% of a step in about this time."""
    filter_order: Annotated[Count, Field(ge=1, le=MAX_FILTER_ORDER)] | None = None
    """One more than the highest derivative to give. By default the plant's order plus 4."""
    levant_bound: Annotated[Number, Field(gt=0)] | None = None
    """Use Levant's differentiator, for a signal whose derivative filter_order is within this."""

    @model_validator(mode="after")
    def _has_one_differentiator(self) -> Self:
        if self.filter_time and self.levant_bound:
            raise InputError("has both filter_time and levant_bound. Keep one.")
        if self.filter_order and not (self.filter_time or self.levant_bound):
            raise InputError("filter_order needs a filter_time or a levant_bound.")
        if self.levant_bound and not 2 <= (self.filter_order or 0) <= MAX_LEVANT_ORDER:
            raise InputError(
                f"levant_bound needs a filter_order from 2 to {MAX_LEVANT_ORDER}, which says what "
                "derivative it bounds."
            )
        return self


class Known(Rough, Repeatable):
    """Values that are known ahead."""

    online: bool = False
    """Run the filter in the loop, not ahead. That takes any length, but allows no preactuation."""

    @model_validator(mode="after")
    def _has_something_to_run(self) -> Self:
        if self.online and not (self.filter_time or self.levant_bound):
            raise InputError("online needs a filter_time.")
        return self


class Steps(Known):
    """Levels, each held from its time on."""

    kind: Literal["steps"]
    times: Annotated[list[Time], BeforeValidator(_listed), Field(min_length=1)]
    levels: Annotated[list[Vector], BeforeValidator(_listed)]
    """One for each time; each may be a list with a value for each output."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if len(self.times) != len(self.levels):
            raise InputError(f"has {len(self.times)} times but {len(self.levels)} levels.")
        if any(later <= earlier for earlier, later in pairwise(self.times)):
            raise InputError("times must rise.")
        return self


class Sampled(Known):
    """Samples, joined by a spline or held."""

    interval: PositiveTime | None = None
    """Between samples that have no times. By default the loop's period."""
    degree: Annotated[Count, Field(le=15)] | None = None
    """0 holds each sample, and 1, the default, joins them by lines. 2k + 1 is a spline with k
    continuous derivatives."""
    at_rest: bool = True
    """Whether a spline begins and ends at rest. Set it to false for samples cut out of a motion."""

    @model_validator(mode="after")
    def _has_a_possible_degree(self) -> Self:
        if self.degree and self.degree % 2 == 0:
            raise InputError(f"a spline's degree is odd. Use {self.degree + 1}.")
        if self.degree and self.filter_time:
            raise InputError("a filter acts on held samples. Keep either degree or filter_time.")
        return self


class Samples(Sampled):
    """Samples at even intervals."""

    kind: Literal["samples"]
    values: Annotated[list[Vector], Field(min_length=1)]
    """Each may be a list with a value for each output."""


class File(Sampled):
    """Samples from a table, with a column for each output."""

    kind: Literal["file"]
    file: FilePath
    """Text such as CSV, .tdms, .mat or .npz."""
    columns: Columns | None = None
    """By name, or by number from 1. By default all but the time."""
    decimal: DecimalMark | None = None
    """For text in which the numbers themselves do not tell."""


class Measured(Rough):
    """Follows channels that the driver reads beyond the plant's outputs."""

    kind: Literal["measured"]
    channel: (
        Annotated[
            list[Channel], BeforeValidator(_listed), WithJsonSchema({"type": ["array", "integer"]})
        ]
        | None
    ) = None
    """Counted from 1, with one for each output. By default the first ones."""

    @model_validator(mode="after")
    def _is_shaped_as_it_comes(self) -> Self:
        if not (self.filter_time or self.levant_bound):
            raise InputError("a measured reference needs a filter_time or a levant_bound.")
        if self.start:
            raise InputError("a measured reference is followed from the first tick. Remove start.")
        return self


Reference = Rest | Move | Sequence | Sines | Terms | Steps | Samples | File | Measured
AnyReference = Annotated[Reference, by_kind(Reference)]
