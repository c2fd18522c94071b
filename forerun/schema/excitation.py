"""[excitation]: a periodic signal added to the input, for identification."""

from itertools import pairwise
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from forerun.errors import InputError
from forerun.schema.base import Channel, Count, Frequency, Number, PositiveTime, Table
from forerun.schema.kinds import by_kind

_Size = Annotated[Number, Field(gt=0)]


def _band(ends: list[float]) -> list[float]:
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError("expected [low, high] in Hz, with low less than high.")
    return ends


def _rising(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    if not points or any(low[0] >= high[0] for low, high in pairwise(points)):
        raise InputError("expected [frequency, level] pairs, with rising frequencies.")
    return points


class Periodic(Table):
    """The keys that every kind of excitation takes."""

    band: Annotated[list[Frequency], AfterValidator(_band)]
    """[low, high]."""
    amplitude: _Size | Annotated[list[_Size], Field(min_length=1)]
    """The signal's peak, in the input's unit; or a list, with one for each input that is excited."""
    period: PositiveTime | None = None
    """It repeats after this time, whose inverse is the resolution. By default 2/low."""
    input: Channel | Annotated[list[Channel], Field(min_length=1)] = 1
    """The input that it is added to, from 1; or a list of them, each of which gets it shifted."""
    seed: Count = 0
    """Another seed gives other phases or bits. A chirp has no use for it."""


class Multisine(Periodic):
    """Sines on quasi-logarithmic lines, phased for a low peak."""

    kind: Literal["multisine"]
    lines: Annotated[Count, Field(ge=1, le=10_000)] = 200
    """How many sines, if the band has room for them."""
    spectrum: Annotated[list[tuple[Frequency, _Size]], AfterValidator(_rising)] | None = None
    """[frequency, relative level] pairs, joined by straight lines on a log-log plot."""


class Chirp(Periodic):
    """A logarithmic sweep from low to high, once in each period."""

    kind: Literal["chirp"]


class Prbs(Periodic):
    """A maximum-length binary sequence with every other bit inverted, so that its mean is 0."""

    kind: Literal["prbs"]


Excitation = Multisine | Chirp | Prbs
ExcitationTable = Annotated[Excitation, by_kind(Excitation)]
