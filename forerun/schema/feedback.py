"""[feedback] and its filters."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, WithJsonSchema

from forerun.schema.base import (
    FilePath,
    Frequency,
    Matrix,
    Number,
    Table,
    Time,
    Vector,
    Word,
)
from forerun.schema.kinds import by_kind

_Ratio = Annotated[Number, Field(gt=0)]
_Times = Annotated[
    list[Time],
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
    WithJsonSchema({"type": ["array", "number", "string"]}),
]


class Notch(Table):
    """(s² + 2·zero_damping·w·s + w²) / (s² + 2·pole_damping·w·s + w²)."""

    kind: Literal["notch"]
    frequency: Frequency
    """w / 2π."""
    zero_damping: Annotated[Number, Field(ge=0)] = 0.02
    """The resonance's own damping ratio cancels it."""
    pole_damping: _Ratio = 0.5
    """Sets the width."""
    prewarp: bool = False
    """Put the notch exactly at its frequency, which matters near the Nyquist frequency."""


class LeadLag(Table):
    """(s/zero + 1) / (s/pole + 1), with both in rad/s."""

    kind: Literal["lead-lag"]
    zero: Frequency
    """In Hz."""
    pole: Frequency
    """In Hz."""


class LowPass(Table):
    """A low-pass filter of the first or second order."""

    kind: Literal["low-pass"]
    frequency: Frequency
    """The corner."""
    order: Literal[1, 2] = 2
    damping: _Ratio = 0.5**0.5
    """For order 2."""


class Biquad(Table):
    """(b0 + b1/z + b2/z²) / (a0 + a1/z + a2/z²), at the loop's period."""

    kind: Literal["biquad"]
    b: Annotated[Vector, Field(min_length=1, max_length=3)]
    a: Annotated[Vector, Field(min_length=1, max_length=3)]


Filter = Notch | LeadLag | LowPass | Biquad


class LawTable(Table):
    """The user's own compiled control law. Running it runs their code."""

    file: FilePath
    """A Python file with a function for numba to compile, or a shared library."""
    function: str = "law"
    parameters: Vector = Field(default_factory=list)
    """Numbers that the law can read."""
    states: Annotated[int, Field(ge=0, le=1_000_000)] = 0
    """How many numbers it keeps from tick to tick."""


class FeedbackTable(Table):
    """kp + ki/s + kd·s/(derivative_filter·s + 1), then the filters, by Tustin's rule."""

    kp: Vector | None = None
    """One gain for all outputs, or one for each."""
    ki: Vector | None = None
    kd: Vector | None = None
    derivative_filter: _Times | None = None
    """A time constant. Without it the derivative is a backward difference."""
    derivative_on: Annotated[Literal["error", "measurement"], Word] = "error"
    error: Annotated[Literal["reference", "nominal"], Word] = "reference"
    """"reference" is r − y; "nominal" is the model's response to the feedforward, minus y."""
    filters: list[Annotated[Filter, by_kind(Filter)]] = Field(default_factory=list)
    mixing: Matrix | None = None
    """Spreads the outputs' PIDs over the inputs: a row for each input."""
    A: Matrix | None = None
    """A discrete state-space controller on the error, whose result adds to the PID's."""
    B: Matrix | None = None
    C: Matrix | None = None
    D: Annotated[Matrix, Field(min_length=1)] | None = None
    law: LawTable | None = None

    @property
    def matrices(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in "ABCD" if getattr(self, key) is not None}
