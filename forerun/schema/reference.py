"""[reference]. Disturbances of the double are written in the same way."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema, model_validator

from forerun.errors import InputError
from forerun.schema.base import Count, Frequency, PositiveTime, Table, Time, Vector
from forerun.schema.kinds import by_kind


def _odd(degree: int) -> int:
    if degree % 2 == 0:
        raise InputError(
            f"a move is as smooth at both ends, so its degree is odd. Use {degree + 1}."
        )
    return degree


Degree = Annotated[Count, Field(le=99), AfterValidator(_odd)]


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Columns = Annotated[
    list[str],
    BeforeValidator(lambda value: [str(column) for column in _listed(value)]),
    WithJsonSchema({"type": ["array", "string", "integer"]}),
]
DecimalMark = Literal[".", ","]


class ReferenceTable(Table):
    """The keys that every kind of reference takes."""

    start: Time = 0.0
    """When it begins. It is 0 before."""
    setpoint_time: PositiveTime | None = None
    """About how long the reference takes to reach a setpoint that is given during a run."""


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


Reference = Rest | Move | Sequence | Sines
AnyReference = Annotated[Reference, by_kind(Reference)]
