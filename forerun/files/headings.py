"""What the heading of a column says: its name, its unit, and whether it counts time or rows."""

import re

from forerun.errors import InputError
from forerun.units import SECONDS

_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "k": 1e3, "M": 1e6}
_SPELT_PREFIXES = {"nano": "n", "micro": "u", "milli": "m", "centi": "c", "kilo": "k"}
_BASES = ("m", "V", "A", "N", "Nm", "rad", "Pa", "W", "Hz", "s")
_SPELT_BASES = {"meter": "m", "metre": "m", "volt": "V", "amp": "A", "ampere": "A", "newton": "N"}
_OTHER_CASE = {"MM": "mm", "UM": "um", "CM": "cm", "hz": "Hz", "HZ": "Hz", "khz": "kHz"}
_OTHER_CASE |= {"KHz": "kHz", "KHZ": "kHz", "v": "V", "micron": "um", "microns": "um"}
_OTHER_CASE |= {"Mm": "mm", "Um": "um", "uM": "um", "Cm": "cm"}
_UNCLEAR_CASE = ("mv", "MV", "ma", "MA", "Mv", "Ma", "uv", "UV", "ua", "UA", "NM", "mhz", "MHZ")
_PLAIN_UNITS = ("db", "deg", "degree", "degrees", "°", "radian", "radians", "%", "counts", "abs")
_TIME_NAME = re.compile(
    r"((elapsed|relative|rel|sample|sim) ?)?(t|time|times|time ?stamps?|tout|zeit|temps|tiempo"
    r"|tempo|tijd|czas|elapsed|x ?axis|x ?value)( ?\d+)?"
)
_INDEX_NAME = re.compile(
    r"index|idx|samples?( ?(number|no|index))?|ticks?|sequence|row|nr|no|#|k|n"
)


def split_heading(heading: str) -> tuple[str, str]:
    """The name and unit of "Time (ms)", "y [µm]", "t/ms", "time in ms" or "f_hz"."""
    heading = " ".join(heading.split())
    if bracketed := re.fullmatch(r"(.*?) ?(?:\(([^()]*)\)|\[([^\[\]]*)\])", heading):
        unit = (bracketed[2] or bracketed[3] or "").strip()
        # The brackets of y[0] and y(2) hold an index.
        return (heading, "") if unit.isdigit() else (bracketed[1], unit)
    for mark in re.finditer(r" in | ?/ ?|, ?|[_ ]", heading):
        unit = re.sub(r"_per_|_(?=s(ec)?$)", "/", heading[mark.end() :])
        if mark.start() and is_unit(unit):
            return heading, unit
    return heading, ""


def stem(name: str, unit: str) -> str:
    """The name in lower-case words, without the unit at its end: "time" for "Time_ms"."""
    words, unit_words = (re.findall(r"[^\W_]+|#", text.lower()) for text in (name, unit))
    words = [word for word in words if word not in ("in", "per")]
    if len(words) > len(unit_words) > 0 and words[-len(unit_words) :] == unit_words:
        words = words[: -len(unit_words)]
    return " ".join(words)


def is_time(name: str, unit: str) -> bool:
    word = stem(name, unit)
    if word in ("t", "x axis", "x value") and unit:
        return seconds_in(unit) is not None  # T may be a torque, and a scope's x a frequency
    if re.fullmatch(r"t ?\d+", word) and not unit:
        return False
    return bool(_TIME_NAME.fullmatch(word)) or word in ("second", "seconds")


def is_index(name: str, unit: str) -> bool:
    return unit.lower() == "sequence" or bool(_INDEX_NAME.fullmatch(stem(name, unit)))


def is_channel(name: str) -> bool:
    return bool(re.fullmatch(r"(?i)(ch|chan|channel)[ _]?(\d+|[a-d])", name))


def is_unit(text: str) -> bool:
    return bool(seconds_in(text)) or all(
        _factor(part) or part.lower() in _PLAIN_UNITS or part in _UNCLEAR_CASE
        for part in _plain(text).split("/")
    )


def seconds_in(unit: str) -> float | None:
    return float(SECONDS.get(_plain(unit).lower(), 0)) or None


def si_factor(unit: str) -> float:
    """What takes "mm", "µm/A" or "mm/s²" to SI. A unit that is not known has the factor 1."""
    parts = _plain(unit).split("/")
    for part in parts:
        # The first letter may be in the wrong case, or a µ from another code page.
        bases = "|".join(_BASES)
        doubtful = re.fullmatch(rf"(?i)([pnumk]|[^\x00-\x7f°]+)({bases})(\^?2|²)?", part)
        if doubtful and not _factor(part) and not seconds_in(part):
            raise InputError(
                f'"{part}" may or may not be a unit with a prefix. Write it in brackets and in '
                'its proper case, as in "u [mV]", or rename the column.'
            )
    factor = _factor(parts[0]) or 1.0
    for part in parts[1:]:
        factor /= _factor(part) or 1.0
    return factor


def _plain(unit: str) -> str:
    return re.sub(r"[\s·*.]", "", unit).replace("µ", "u").replace("μ", "u").replace("Μ", "u")


def _factor(unit: str) -> float | None:
    if squared := re.fullmatch(r"(.+?)(\^2|²|(?<=s)2)", unit):
        return (_factor(squared[1]) or 0.0) ** 2 or None
    if spelt := re.fullmatch(rf"({'|'.join(_SPELT_PREFIXES)})?(\w+?)s?", unit.lower()):
        base = _SPELT_BASES.get(spelt[2])
        unit = _SPELT_PREFIXES.get(spelt[1], "") + base if base else unit
    if unit in _UNCLEAR_CASE:
        return None
    unit = _OTHER_CASE.get(unit, unit)
    if unit in _BASES:
        return 1.0
    return _PREFIXES.get(unit[:1]) if unit[1:] in _BASES else None
