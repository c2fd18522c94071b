"""Tables in text files, as spreadsheets, scripts, oscilloscopes and LabVIEW write them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from forerun.arrays import Floats
from forerun.errors import InputError
from forerun.files import cells
from forerun.files.cells import Line, LineError, is_number, is_word, split_cells
from forerun.files.columns import MAX_TABLE_BYTES, DataTable, check_table_size
from forerun.files.headings import is_index, is_time, split_heading
from forerun.files.instruments import as_ordinary_table
from forerun.files.preamble import COMMENT, is_setting, read_clock, read_headings
from forerun.files.text import read_text

_HEAD_LINES = 1000  # the numbers must start within these
_SAMPLE_LINES = 200
_LONGEST_LINE = 100_000
_CHUNK_ROWS = 2000  # cells are held as strings for this many rows at a time
_TYPOGRAPHY = {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""}
_TYPOGRAPHY |= {"\ufeff": "", "“": '"', "”": '"', "’": "'"}


def read_text_table(path: Path, decimal: str | None) -> DataTable:
    return table_from_text(path, read_text(path, MAX_TABLE_BYTES), decimal)


def table_from_text(path: Path, text: str, decimal: str | None, separator: str = "") -> DataTable:
    check_table_size(path, text.count("\n") - _HEAD_LINES, 1)
    if not text.isascii():
        for typeset, plain in _TYPOGRAPHY.items():
            text = text.replace(typeset, plain)
        # Chinese and Japanese keyboards type full-width brackets and digits.
        text = re.sub("[\uff01-\uff5e]", lambda wide: chr(ord(wide[0]) - 0xFEE0), text)
    try:
        return _parse(path, text.split("\n"), decimal, separator)
    except LineError as error:
        raise InputError(f"{path}, {error}") from None


def _parse(path: Path, lines: list[str], decimal: str | None, separator: str) -> DataTable:
    if len(longest := max(lines, key=len)) > _LONGEST_LINE:
        raise LineError(lines.index(longest) + 1, "is too long. Put each signal in a column.")
    _join_wrapped_headings(lines)
    above, lines = as_ordinary_table(lines)
    filled = [number for number, text in enumerate(lines, 1) if text.strip(' \t,;|"')]
    head = [Line(number, lines[number - 1]) for number in filled[:_HEAD_LINES]]
    sample = [line for line in head if not COMMENT.match(line.text)][-_SAMPLE_LINES:]
    separator = separator or _separator(head, sample, decimal)
    head = [line for line in head if not re.match(r'(?i)"?sep=', line.text)]
    layout = _usual_layout(sample, separator)
    # The names alone, as in "CH 1,CH 2", would pass for a row of words and numbers.
    if not layout or (len(filled) == 1 and not all(layout)):
        raise InputError(
            f"{path}: holds no rows of numbers. Expected columns of plain numbers, separated by "
            "commas, semicolons, tabs or spaces."
        )
    start = _first_data_line(head, separator, layout)
    preamble = [Line(1, text) for text in above] + head[:start]
    numbers = [
        number
        for number in filled[filled.index(head[start].number) :]
        if lines[number - 1][0].isdigit() or not COMMENT.match(lines[number - 1])
    ]
    while _is_footer(split_cells(lines[numbers[-1] - 1], separator), len(layout)):
        numbers.pop()
    texts = [lines[number - 1] for number in numbers]
    first_row = cells.split_rows(texts[:1], separator)[0]
    names, units = read_headings(preamble, separator, first_row, len(layout))
    check_table_size(path, len(texts), len(names))
    decimal = (
        decimal or _declared_decimal(preamble) or cells.find_decimal(texts, numbers, separator)
    )
    values, flaws, kinds = _read_rows(texts, numbers, separator, decimal, len(layout), len(names))
    # LabVIEW names an X_Value and a Comment column even where it leaves them empty.
    kept = [i for i, name in enumerate(names) if kinds[i] or name not in ("", "X_Value", "Comment")]
    values.flags.writeable = False
    table = DataTable(
        tuple(names[i] for i in kept),
        tuple(units[i] for i in kept),
        values if len(kept) == len(names) else values[:, kept],
        path,
        lines=np.array(numbers),
        flaws={new: flaws[old] for new, old in enumerate(kept) if old in flaws},
        remarks=frozenset(new for new, old in enumerate(kept) if kinds[old] == {"word"}),
    )
    index = table.time_column() if any(table.names) else None
    if index is not None and index not in table.remarks:
        return table
    clock = read_clock(preamble, separator)
    if clock and index is not None:
        # Dates and times of day say less than the increment above them.
        table = replace(table, names=(*table.names[:index], "date", *table.names[index + 1 :]))
    if clock and not any(table.names) and table.time_column() is not None:
        step = np.median(np.diff(table.values[:, 0]))
        clock = None if abs(step / clock.increment - 1) < 0.5 else clock
    return replace(table, clock=clock)


def _join_wrapped_headings(lines: list[str]) -> None:
    """A spreadsheet keeps the line break of a heading, inside quotes."""
    for index in range(min(len(lines) - 1, 50)):
        while lines[index].count('"') % 2 and re.search(r'(^|[,;\t])"[^\d"][^"]*$', lines[index]):
            below = next((i for i in range(index + 1, len(lines)) if lines[i]), index)
            if below == index or '"' not in lines[below]:
                break
            lines[index], lines[below] = f"{lines[index]} {lines[below]}", ""


def _separator(head: Sequence[Line], sample: Sequence[Line], decimal: str | None) -> str:
    if head and (declared := re.match(r'(?i)"?sep=([,;|\t ])', head[0].text)):
        return declared[1]
    # Without an X column, the rows of a .lvm file begin with their separator.
    if head and (labview := re.match(r"LabVIEW Measurement([,\t])", head[0].text)):
        return labview[1]
    numeric = [line for line in sample if not re.match(r"\W*[^\W\d]", line.text)] or sample
    separator = cells.find_separator([line.text for line in numeric])
    if separator == "," and all(re.fullmatch(r"[^,]*\t", line.text) for line in numeric):
        return "\t"  # all columns but the first are empty
    if separator == ",":
        words = [line.text for line in head if re.match(r"\W*[^\W\d]", line.text)]
        if cells.commas_are_decimal(numeric, words[-1] if words else "", decimal):
            return ";"
    return separator


def _usual_layout(sample: Sequence[Line], separator: str) -> tuple[bool, ...]:
    """Which cells of a typical row are numbers."""
    rows = [split_cells(line.text, separator) for line in sample if not is_setting(line.text)]
    layouts = [tuple(map(is_number, row)) for row in rows]
    layouts = [layout for layout in layouts if any(layout)]
    # Settings may outnumber a few rows of data, but they do not come last.
    recent = Counter(layouts[-max(3, len(layouts) // 4) :])
    return max(recent, key=lambda layout: (sum(layout) * recent[layout], layout), default=())


def _first_data_line(head: Sequence[Line], separator: str, layout: tuple[bool, ...]) -> int:
    """The first typical row, or the first damaged one above it, which must not pass as a title."""
    rows = [[] if COMMENT.match(text) else split_cells(text, separator) for _, text in head]
    typical = [
        index
        for index, row in enumerate(rows)
        if tuple(map(is_number, row)) == layout and not is_setting(head[index].text)
    ]
    # A setting such as "Channels,1" has the layout of a row that begins with a date or nothing.
    lettered = rows[typical[-1]][0][:1].isalpha()
    start = next(index for index in typical if rows[index][0][:1].isalpha() == lettered)
    key = layout.index(True)
    for index in reversed(range(start)):
        row = rows[index]
        if not row:
            continue
        numeric = [cell for cell, number in zip(row, layout, strict=False) if number and cell]
        if len(row) > key and not is_word(row[key]):
            words = [cell for cell in numeric if re.search(r"[^\W\d]{2}", cell)]
            damaged = not all(map(is_word, numeric))
            damaged = damaged and bool(row[key] or any(map(is_number, numeric)))
            title = len(row) != len(layout) or (len(row) == 1 and " " in row[0])
            damaged = damaged and not (words and title)
        else:
            heading = split_heading(row[0])
            named = is_time(*heading) or is_index(*heading) or is_setting(head[index].text)
            below_names = index > 0 and len(rows[index - 1]) == len(row) == len(layout)
            below_names = below_names and not any(map(is_number, rows[index - 1]))
            measured = any(map(is_number, numeric)) or re.fullmatch(r"\S+ ?-?\d+[.,]\d+", row[0])
            damaged = below_names and not named and bool(measured)
        if not damaged:
            break
        start = index
    return start


def _is_footer(row: list[str], width: int) -> bool:
    words = " ".join(row).split()
    return is_word(row[0]) and not any(map(is_number, row)) and (width > 1 or len(words) > 1)


def _declared_decimal(preamble: Sequence[Line]) -> str | None:
    found = (re.match(r"Decimal_Separator[\t,]([.,])", line.text) for line in preamble)
    return next((match[1] for match in found if match), None)


def _read_rows(
    texts: list[str], numbers: list[int], separator: str, decimal: str, least: int, width: int
) -> tuple[Floats, dict[int, str], list[set[str]]]:
    """The values, each column's first cell that is no number, and the kinds of cell in each."""
    values = np.empty((len(texts), width))
    flaws: dict[int, str] = {}
    kinds: list[set[str]] = [set() for _ in range(width)]
    for first in range(0, len(texts), _CHUNK_ROWS):
        rows = cells.split_rows(texts[first : first + _CHUNK_ROWS], separator)
        for offset, row in enumerate(rows):
            if len(row) != width:
                rows[offset] = _fitted(row, least, width, numbers[first + offset])
        for index, column in enumerate(zip(*rows, strict=True)):
            found = values[first : first + len(rows), index] = cells.to_numbers(column, decimal)
            missing = np.isnan(found)
            if not missing.all():
                kinds[index].add("number")
            elif filled := {cell.strip() for cell in column} - {""}:
                kinds[index].add("word" if any(map(is_word, filled)) else "number")
            if missing.any() and index not in flaws:
                cell = column[missing.argmax()].strip()
                flaws[index] = f'"{cell[:40]}"' if cell else "an empty cell"
    return values, flaws, kinds


def _fitted(row: list[str], least: int, width: int, number: int) -> list[str]:
    extra = [cell.strip() for cell in row[width:] if cell.strip()]
    if len(row) < least or (extra and not COMMENT.match(extra[0])):
        raise LineError(
            number,
            f"has {len(row)} cells, but the other rows have {least}. Correct or remove it. "
            "A file holds one table, and numbers with decimal commas need ; or tabs between them.",
        )
    return row[:width] + [""] * (width - len(row))
