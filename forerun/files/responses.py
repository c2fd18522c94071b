"""A frequency response from three columns, told apart by their names and units."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.errors import InputError
from forerun.files.headings import si_factor

# The first role that one of a heading's words fits is the column's.
_ROLES = {
    "other": r"coh|coherence|std|sigma|var|variance|uncertainty|error|err",
    "real": r"re|real|realteil",
    "imaginary": r"im|imag|imaginary",
    "phase": r"phase|pha?|phi|angle|arg|deg|degrees?|°",
    "frequency": r"f|freq|frequency|frequencies|frequenz|[km]?hz|w|omega|ω",
    "magnitude": r"mag|magnitude|gain|amp|ampl|amplitude|abs|modulus|betrag|db|lin|linear",
}
_PAIRS = (("real", "imaginary"), ("magnitude", "phase"))
_HOW_TO_CHOOSE = (
    "Name three columns: frequency, real and imaginary part, as in 1,2,3; or frequency, "
    'magnitude and phase with their units, as in "1 [Hz],2 [dB],3 [deg]".'
)


class Column(NamedTuple):
    label: str  # as messages call it
    name: str
    unit: str
    values: Floats


def choose_columns(names: Sequence[str], units: Sequence[str], values: Floats) -> list[int]:
    """The three columns of the one response that the headings describe."""
    roles = [_role(name, unit) for name, unit in zip(names, units, strict=True)]
    # An analyser writes a response again for each trace that shows it.
    for later, role in enumerate(roles):
        same = (index for index in range(later) if role and roles[index] == role)
        if any(np.array_equal(values[:, index], values[:, later]) for index in same):
            roles[later] = None
    for pair in _PAIRS:
        wanted = ("frequency", *pair)
        if all(roles.count(role) == 1 for role in wanted[1:]) and "frequency" in roles:
            return [roles.index(role) for role in wanted]
    several = any(roles.count(role) > 1 for pair in _PAIRS for role in pair)
    cause = "holds several responses" if several else "its headings do not tell what it holds"
    listed = f" ({', '.join(names)})" if any(names) else ""
    raise InputError(f"{cause}{listed}. {_HOW_TO_CHOOSE}")


def response_from_columns(columns: Sequence[Column]) -> tuple[Floats, Complexes]:
    """Hertz and the response. Two columns that say nothing else are real and imaginary parts."""
    if len(columns) != 3:
        raise InputError(f"a response takes 3 columns, not {len(columns)}. {_HOW_TO_CHOOSE}")
    frequency, first, second = columns
    roles = tuple(_role(column.name, column.unit) for column in columns[1:])
    if roles[::-1] in _PAIRS:
        first, second, roles = second, first, roles[::-1]
    if _role(frequency.name, frequency.unit) in (None, "frequency"):
        if roles[0] in ("real", None) and roles[1] in ("imaginary", None):
            real, imaginary = (part.values * si_factor(part.unit) for part in (first, second))
            return _hertz(frequency), real + 1j * imaginary
        if roles[0] in ("magnitude", None) and roles[1] in ("phase", None):
            return _hertz(frequency), _magnitude(first) * np.exp(1j * _radians(second))
    labels = ", ".join(column.label for column in columns)
    raise InputError(f"columns {labels} do not make a response. {_HOW_TO_CHOOSE}")


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|°", re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?=dB)", " ", text).lower())


def _role(name: str, unit: str) -> str | None:
    # An analyser heads every part of a trace "Gain", and tells them apart in brackets.
    for role in ("real", "imaginary", "phase"):
        if re.fullmatch(_ROLES[role], unit.lower()) and (role != "phase" or "gain" in _words(name)):
            return role
    # The unit of a magnitude may hold anything, as deg/V does, so the name speaks first.
    for words in (_words(name.removesuffix(unit) or name), [unit.lower()]):
        for role, pattern in _ROLES.items():
            if any(re.fullmatch(pattern, word) for word in words):
                return role
    if re.fullmatch(r"\|.+\|", name):
        return "magnitude"
    return {"rad": "phase", "rad/s": "frequency", "rad/sec": "frequency"}.get(unit.lower())


def _hertz(column: Column) -> Floats:
    words = set(_words(f"{column.name} {column.unit}"))
    if column.unit.lower() in ("hz", "khz", "mhz"):
        return column.values * si_factor(column.unit)
    angular = words & {"rad", "rads", "radps"} or (words & {"w", "omega", "ω"} and not column.unit)
    if angular:
        return column.values / (2 * math.pi)
    if column.unit:
        raise InputError(
            f'column {column.label} has the unit "{column.unit}". Give frequency in Hz or rad/s.'
        )
    return column.values * (1e3 if "khz" in words else 1.0)


def _magnitude(column: Column) -> Floats:
    words, values = set(_words(f"{column.name} {column.unit.lower()}")), column.values
    if "db" in words or "dB" in column.name:
        if values.max() > 1000:
            raise InputError(f"column {column.label} reaches {values.max():g} dB. Check its unit.")
        reference = re.sub(r"(?i)^db\s*(re\s*1?)?|[()]", "", column.unit)
        return 10 ** (values / 20) * si_factor(reference)
    stated = column.unit or words & {"abs", "lin", "linear"} or column.name.startswith("|")
    could_be_decibels = values.min() >= 0.1 and 1 < values.max() < 200
    if values.min() < 0 or (could_be_decibels and not stated):
        raise InputError(
            f"column {column.label}, from {values.min():g} to {values.max():g}, may be in dB or "
            'linear. Add "[dB]" or "[abs]" to its heading, or to its name among the columns.'
        )
    return values * si_factor(column.unit)


def _radians(column: Column) -> Floats:
    words = set(_words(column.unit or column.name))
    if words & {"deg", "degs", "degree", "degrees", "°", "º"}:
        return np.radians(column.values)
    if words & {"rad", "rads", "radian", "radians"}:
        return column.values
    raise InputError(
        f"column {column.label} may be in degrees or radians. "
        'Add "[deg]" or "[rad]" to its heading, or to its name among the columns.'
    )
