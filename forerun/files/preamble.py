"""What stands above a text table's numbers: titles, names, units and instruments' settings."""

import re
from collections.abc import Sequence

from forerun.errors import InputError
from forerun.files.cells import SPACES, Line, LineError, is_number, is_word, split_cells
from forerun.files.columns import TimeBase
from forerun.files.headings import is_index, is_time, is_unit, seconds_in, split_heading
from forerun.units import parse_frequency, parse_time

COMMENT = re.compile(r'\s*"?(#(?!N/A|[A-Z/0]+[!?])|%|//|!)')
_INCREMENT = r"sampl(?:e|ing)[ _]?(?:interval|period|time)|delta[ _]?[xt]|x?inc(?:rement)?|dt|ts"
_RATE = r"sampl(?:e|ing)[ _]?(?:rate|frequency)|fs"
_START = r"x0|t0|x ?org|x ?origin|x ?start|start"
_SETTING = re.compile(
    rf"\W*(?:(?P<increment>{_INCREMENT})|(?P<rate>{_RATE})|(?P<start>{_START}))"
    r"\s*(?:[(\[](?P<unit>[^)\]]*)[)\]])?[\s:=,;\"]+(?P<value>[-+.\d].*)",
    re.IGNORECASE,
)
_SIGNAL_UNITS = re.compile(r"y_unit_label|y ?units?:?|vertical units?", re.IGNORECASE)


def is_setting(text: str) -> bool:
    return bool(_SETTING.match(text))


def read_clock(preamble: Sequence[Line], separator: str) -> TimeBase | None:
    """The start and increment that the settings give, if they give an increment or a rate."""
    found: dict[str, float] = {}
    for line in preamble:
        if not (setting := _SETTING.match(line.text)):
            continue
        kind = next(kind for kind in ("increment", "rate", "start") if setting[kind])
        # Spaces may stand between a number and its unit, but tabs part the channels.
        mark = separator if separator != SPACES else "\t" if "\t" in setting["value"] else ";"
        cells = split_cells(setting["value"].replace('"', ""), mark)
        unit = setting["unit"] or next((cell for cell in cells[1:2] if is_word(cell)), "")
        text = re.sub(r"Sa?/s|[sS]amples/s|[sS][pP][sS]", "Hz", f"{cells[0]} {unit}")
        try:
            if re.match(r"[1-9]\d{0,2},\d{3}\b", text) and kind == "rate":
                raise InputError(f'"{cells[0]}" may have decimals or thousands.')
            value = (parse_frequency if kind == "rate" else parse_time)(text.replace(",", "."))
            if kind != "start" and not 0 < value < 1e300:
                raise InputError("it must be more than 0.")
            if kind != "start" and len({cell for cell in cells if is_number(cell)}) > 1:
                raise InputError("the channels differ in it.")
        except InputError as error:
            if kind == "start":
                continue  # a date, which does not matter to the signals
            raise LineError(
                line.number, f"cannot use this {kind}: {error} Correct it, or add a time column."
            ) from None
        found.setdefault(kind, value)
    increment = found.get("increment") or (1 / found["rate"] if "rate" in found else None)
    return TimeBase(found.get("start", 0.0), increment) if increment else None


def read_headings(
    preamble: Sequence[Line], separator: str, first_row: list[str], width: int
) -> tuple[list[str], list[str]]:
    """The names and units of the columns, of which `width` hold data; "" where there is none."""
    rows = [(line, _heading_cells(line, separator, first_row, width)) for line in preamble]
    rows = [(line, cells) for line, cells in rows if any(map(str.isalnum, line.text))]
    rows = [(line, cells) for line, cells in rows if cells and not is_setting(line.text)]
    # Comments may stand between the names and the numbers, or hold the names themselves.
    plain = [(line, cells) for line, cells in rows if not COMMENT.match(line.text)]
    comments = [row for row in rows if row not in plain]
    for candidates in (plain[-2:], rows[-2:], comments[:1]):
        if found := _names_and_units([cells for _, cells in candidates], first_row, width):
            break
    else:
        found = [""] * width, [""] * width
        # Words between spaces are a title, unless they carry units that would be lost.
        bracketed = re.findall(r"[(\[](.*?)[)\]]", plain[-1][0].text) if plain else []
        if plain and (separator != SPACES or any(map(is_unit, bracketed))):
            _refuse_misfit(*plain[-1], width)
    names, units = found
    signals = [i for i, pair in enumerate(zip(names, units, strict=True)) if not is_time(*pair)]
    for _, cells in rows:
        if _SIGNAL_UNITS.fullmatch(cells[0]):
            given = [cell for cell in cells[1:] if cell and not _SIGNAL_UNITS.fullmatch(cell)]
            if not any(names) and len(given) == width - 1:
                signals = signals[1:]
            for index, unit in zip(signals, given, strict=False):
                units[index] = units[index] or unit
    return names, units


def _heading_cells(line: Line, separator: str, first_row: list[str], width: int) -> list[str]:
    text = line.text
    if not re.match(r'#\s*[,;\t]|\s*"', text):
        text = re.sub(r"^\s*(#+|%+|//|!) *", "", text)
    # numpy.savetxt puts whatever header it is given above numbers separated in its own way.
    others = (",", ";", "\t") if separator == SPACES or COMMENT.match(line.text) else ()
    splits = [split_cells(text, mark) for mark in others if mark in text]
    if separator == SPACES or COMMENT.match(line.text):
        splits.append(re.split(r"\s{2,}", text.strip()))
        splits.append(re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", text.replace('"', "")))
    splits.append(re.split(r"(?<=[)\]])\s+", text.strip()))
    own = split_cells(text, separator)
    if width == 1 < len(own) == len(first_row):
        return own  # the other columns are empty, and the first must not pass for them
    splits.insert(len(splits) if separator == SPACES else 0, own)
    return next((cells for cells in splits if len(cells) == width), own)


def _names_and_units(
    rows: list[list[str]], first_row: list[str], width: int
) -> tuple[list[str], list[str]] | None:
    if not rows:
        return None
    last = rows[-1]
    bare = ["" if cell in ("-", "[-]", "(-)") else cell.strip("[]()") for cell in last]
    all_units = all(
        not unit or unit != cell or is_unit(unit) for cell, unit in zip(last, bare, strict=True)
    ) and not any(re.match(r"\w.*[(\[]", cell) for cell in last)
    if len(rows) > 1 and _fits(rows[0], first_row, width) and len(last) <= len(rows[0]):
        timed = is_time(*split_heading(rows[0][0])) and not is_time(*split_heading(last[0]))
        axis = seconds_in(bare[0]) or bare[0].lower() in ("hz", "khz", "rad/s", "sequence")
        if all_units or axis or (timed and len(last) == len(rows[0]) > 1):
            names, units = zip(*map(split_heading, rows[0]), strict=True)
            bare += [""] * (len(names) - len(bare))
            return list(names), [below or own for own, below in zip(units, bare, strict=True)]
    if not _fits(last, first_row, width):
        return None
    if all_units and (seconds_in(bare[0]) or (width == 1 and len(bare[0]) > 1)):
        return bare, list(bare)
    names, units = zip(*map(split_heading, last), strict=True)
    # A logger may head its time with the unit alone, as in "ms,u"; s and h could be lengths.
    seconds = width > 1 and len(last[0]) > 1 and last[0].lower() != "min" and seconds_in(last[0])
    return list(names), [last[0] if seconds else units[0], *units[1:]]


def _fits(cells: list[str], first_row: list[str], width: int) -> bool:
    """Whether `cells` can be the names of the columns."""
    if _SIGNAL_UNITS.fullmatch(cells[0]) or not (all(cells[1:]) or _aligned(cells, first_row)):
        return False
    # A scope numbers its channels; any other row with numbers is a setting.
    axis = is_time(*split_heading(cells[0])) or is_index(cells[0], "")
    if any(is_number(cell) and not (axis and cell.isdigit()) for cell in cells):
        return False
    spare = [cell.lower() for cell in cells[max(width, len(first_row)) :]]
    return len(cells) >= width and spare in ([], ["comment"])


def _aligned(cells: list[str], first_row: list[str]) -> bool:
    return all(name or not cell.strip() for name, cell in zip(cells, first_row, strict=False))


def _refuse_misfit(line: Line, cells: list[str], width: int) -> None:
    named = [cell for cell in cells if cell]
    if len(named) > 1 and all(map(is_word, named)) and not named[0].endswith(":"):
        raise LineError(
            line.number,
            f"has {len(named)} names, but the rows below have {width} cells. Name every column, "
            "or start a title with #. Numbers with decimal commas need ; or tabs between them.",
        )
