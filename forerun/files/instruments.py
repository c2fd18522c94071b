"""Layouts that only one kind of instrument writes, turned into ordinary tables, line for line."""

import re
from itertools import pairwise

from forerun.files.cells import LineError, is_number, split_cells

_TEKTRONIX_BLOCK = 6  # for each channel: setting, value, unit, time, sample and an empty cell


def as_ordinary_table(lines: list[str]) -> tuple[list[str], list[str]]:
    """Rows to put above the file's own, and its lines, of which those not needed are emptied."""
    first = next((text for text in lines[:100] if text.strip()), "")
    if first.startswith("LabVIEW Measurement"):
        return [], _labview(lines)
    if re.match(r'"?Record Length"?[,;\t]', first):
        separator = first.replace('"', "")[len("Record Length")]
        cells = split_cells(first, separator)
        if len(cells) >= 5 and is_number(cells[3]) and is_number(cells[4]):
            return _tektronix(lines, separator, len(cells))
    for index, text in enumerate(lines[:100]):
        if rigol := re.search(r'(?i)([,;\t])\s*"?Start"?\1\s*"?Increment"?[\s,;]*$', text):
            return _rigol(lines, index, rigol[1])
    return [], lines


def _labview(lines: list[str]) -> list[str]:
    """A .lvm file repeats its header before each segment if Multi_Headings is Yes."""
    headings = [index for index, text in enumerate(lines) if text.startswith("X_Value")]
    if len(headings) < 2:
        return lines
    kept = list(lines)
    for previous, heading in pairwise(headings):
        if lines[heading] != lines[previous] or not re.match(r"[-+\d]", lines[previous + 1]):
            raise LineError(
                heading + 1,
                "starts a segment that cannot be joined to the one before. Save the same "
                'channels throughout, with "One header only" or with an X column.',
            )
        starts = (i for i in range(previous + 1, heading) if lines[i].startswith("Channels"))
        for index in range(next(starts, heading), heading + 1):
            kept[index] = ""
    return kept


def _tektronix(lines: list[str], separator: str, width: int) -> tuple[list[str], list[str]]:
    """TDS and TBS scopes put their settings to the left of the first samples."""
    names, units = [], []
    head = [split_cells(text, separator) for text in lines[:30]]
    blocks = range(0, width - 4, _TEKTRONIX_BLOCK)
    for block in blocks:
        settings = {row[block]: row[block + 1] for row in head if len(row) > block + 1}
        names += ["Time", settings.get("Source") or f"CH{block // _TEKTRONIX_BLOCK + 1}"]
        units += [settings.get("Horizontal Units") or "s", settings.get("Vertical Units", "")]
    rows = (split_cells(text, separator) for text in lines)
    samples = [";".join(c for block in blocks for c in row[block + 3 : block + 5]) for row in rows]
    return [";".join(names), ";".join(units)], samples


def _rigol(lines: list[str], index: int, separator: str) -> tuple[list[str], list[str]]:
    """Rigol scopes add Start and Increment to the names, and their values to the units.

    Start is the time of the first row, whatever its count: only so does the edge that triggered a
    DS4024 fall at t = 0.
    """
    below = next((i for i in range(index + 1, len(lines)) if lines[i].strip()), index)
    names, units = split_cells(lines[index], separator), split_cells(lines[below], separator)
    if len(units) != len(names) or is_number(units[0]) or not all(map(is_number, units[-2:])):
        return [], lines
    above = [f"Start{separator}{units[-2]}", f"Increment{separator}{units[-1]}"]
    above += [separator.join(names[:-2]), separator.join(units[:-2])]
    return above, [""] * (below + 1) + lines[below + 1 :]
