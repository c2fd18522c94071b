"""The cells of a text table: what separates them, which mark is decimal, and their numbers."""

import csv
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from forerun.arrays import Floats
from forerun.errors import InputError

SPACES = " "
_NUMBER = re.compile(r"[-+]?((\d+|[1-9]\d{0,2}([.,']\d{3})+)([.,]\d*)?|[.,]\d+)([eEdD][-+]?\d+)?")
_NOT_A_NUMBER = re.compile(r"[-+]?(nan|inf|infinity|na|n/a|null|none|#.+)", re.IGNORECASE)
_DATE_OR_CLOCK = re.compile(r"\d+([-/.])(\d\d?|[A-Za-z]{3})\1\d+.*|\d+:\d\d.*")
CHOOSE_DECIMAL = 'Set decimal = "," if the comma is the decimal mark, and decimal = "." if not.'


class Line(NamedTuple):
    number: int
    text: str


class LineError(InputError):
    """A fault in one line of a file, whose name the caller adds."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(f"line {number}: {message}")


def is_number(cell: str) -> bool:
    """Whether the cell is a number under one decimal mark or the other."""
    return bool(_NUMBER.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether the cell is text that nobody meant as a number."""
    if _DATE_OR_CLOCK.fullmatch(cell):
        return True
    return bool(cell) and not (re.match(r"[-+'=($]*[.,]?\d", cell) or _NOT_A_NUMBER.fullmatch(cell))


def split_rows(texts: Sequence[str], separator: str) -> list[list[str]]:
    """The cells of each line, which may still have spaces around them."""
    if separator == SPACES:
        if not any('"' in text for text in texts):
            return [text.split() for text in texts]
        texts = [" ".join(text.split()) for text in texts]
    try:
        rows = list(csv.reader(texts, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        rows = []
    # A quote that is never closed swallows the lines after it.
    return rows if len(rows) == len(texts) else [text.split(separator) for text in texts]


def split_cells(text: str, separator: str) -> list[str]:
    """The cells of one line, without those that are empty at its end."""
    cells = [cell.strip() for cell in split_rows([text], separator)[0]]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_separator(sample: Sequence[str]) -> str:
    """The separator that makes numbers of most of the sample's characters."""

    def characters_in_numbers(separator: str) -> float:
        rows = [split_cells(text, separator) for text in sample]
        digits = sum(sum(map(str.isdigit, cell)) for row in rows for cell in row if is_number(cell))
        # A semicolon or a tab in most rows is no accident; a space may be part of a cell.
        deliberate = separator in ";\t|" and 2 * sum(len(row) > 1 for row in rows) > len(rows)
        return digits * (4 if deliberate else 1)

    return max((",", ";", "\t", "|", SPACES), key=characters_in_numbers)


def commas_are_decimal(sample: Sequence[Line], heading: str, decimal: str | None) -> bool:
    """Whether lines such as "0,5" are one column with decimal commas, and not two columns."""
    rows = [line for line in sample if is_number(line.text.strip())]
    pairs = [line for line in rows if "," in line.text]
    one_number = r"\s*[-+]?(\d+|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?\s*"
    if not pairs or not all(re.fullmatch(one_number, line.text) for line in pairs):
        return False
    # A second comma, or a sign or a decimal point beside one, shows that it separates.
    if any(
        re.search(r",.*\d\s*,|\d\s*,[\s+-]+\d|,\d*\.|(\.\d{1,2}|\.\d{4,}|^\W*0\.\d+),", line.text)
        for line in sample
    ):
        return False
    if decimal:
        return decimal == ","
    # Nobody writes a whole number as 05 or -0.
    if any(re.search(r",0\d|-0,", line.text) for line in pairs) and "." not in pairs[0].text:
        return True
    if len(split_cells(heading, ",")) == 2 and ", " not in heading:
        return False
    wholes = [float(line.text.split(",")[0]) for line in pairs if line.text.count(".") < 2]
    if heading and "," not in heading and (np.diff(wholes) <= 0).any():
        return True
    raise LineError(
        pairs[0].number, f'"{pairs[0].text.strip()}" could be one number or two. {CHOOSE_DECIMAL}'
    )


def find_decimal(texts: Sequence[str], numbers: Sequence[int], separator: str) -> str:
    """The decimal mark that the rows prove. Marks that might group thousands prove nothing."""
    body = "\n".join(texts)
    if separator != ";" and ("," not in body or (separator == "," and '"' not in body)):
        return "."
    edge = r'\s;|"' + ("," if separator == "," else "")

    def find(pattern: str) -> re.Match[str] | None:
        before, after = rf"(?<![^{edge}])", rf"(?![^{edge}])"
        if separator == "," and "," in pattern:
            before, after = '(?<=")', '(?=")'
        return re.search(rf"{before}[-+]?{pattern}(?:[eE][-+]?\d+)?{after}", body)

    def refuse(match: re.Match[str], cause: str) -> LineError:
        return LineError(numbers[body.count("\n", 0, match.start())], f'"{match[0]}" {cause}')

    comma = find(r"(?:\d[\d.,]*)?,\d+") if "," in body else None
    point = find(r"\d*\.\d+") if "." in body else None
    if comma and "." in body:
        if find(r"\d{1,3}(?:,\d{3})+\.\d+"):
            return "."
        if find(r"\d{1,3}(?:\.\d{3})+,\d+"):
            return ","
    if comma and point:
        raise refuse(
            max(comma, point, key=lambda match: match.start()),
            f'does not agree with "{min(comma, point, key=lambda match: match.start())[0]}" on '
            f"the decimal mark. Correct it. If one mark groups thousands: {CHOOSE_DECIMAL}",
        )
    mark, match = (",", comma) if comma else (".", point)
    if match and (comma or separator == ";"):
        escaped = re.escape(mark)
        if not find(rf"(?![1-9]\d{{0,2}}{escaped}\d{{3}}(?![\deE]))\d*{escaped}\d+"):
            raise refuse(match, f"may have decimals or thousands. {CHOOSE_DECIMAL}")
    return mark


def to_numbers(cells: Sequence[str], decimal: str) -> Floats:
    """The cells' values, with NaN for each that is not a finite number."""
    joined = "\n".join(cells)
    try:
        if "_" in joined or (decimal == "," and "." in joined):
            raise ValueError("float() would accept these cells, but misread them")
        values = np.array(joined.replace(decimal, ".").split("\n"), dtype=float)
    except ValueError:
        known = {cell: _to_number(cell.strip(), decimal) for cell in set(cells)}
        values = np.array([known[cell] for cell in cells])
    return np.where(np.isfinite(values), values, np.nan)


def _to_number(cell: str, decimal: str) -> float:
    grouped = re.match(r"[-+]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?![\deE])", cell)
    if grouped and grouped[1] != decimal:
        cell = grouped[0].replace(grouped[1], "") + cell[grouped.end() :]
    if not _NUMBER.fullmatch(cell) or (decimal == "," and "." in cell):
        return math.nan
    try:
        # Fortran writes its exponents with D.
        return float(cell.replace(decimal, ".").lower().replace("d", "e"))
    except ValueError:
        return math.nan
