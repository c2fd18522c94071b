"""Tables in Excel workbooks, whose sheets are laid out as freely as text is."""

import zipfile
from pathlib import Path
from typing import Any

from forerun.errors import InputError
from forerun.files.assembly import joined
from forerun.files.columns import MAX_COLUMNS, MAX_TABLE_BYTES, DataTable
from forerun.files.text import check_file, check_size
from forerun.files.text_tables import table_from_text
from forerun.files.variables import decoding


def read_workbook(path: Path, decimal: str | None) -> DataTable:
    """Every visible sheet that holds a table. A formula gives the value that was last saved."""
    import openpyxl

    check_file(path, MAX_TABLE_BYTES)
    with decoding(path, "an Excel workbook"), path.open("rb") as stream:
        with zipfile.ZipFile(stream) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_size(size, MAX_TABLE_BYTES, "unpacks to")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {s.title: _rows(s) for s in book.worksheets if s.sheet_state == "visible"}
    parts: list[tuple[str, DataTable]] = []
    for title, rows in sorted(sheets.items(), key=lambda sheet: -len(sheet[1])):
        # Only where the numbers were pasted as text is the decimal mark in doubt.
        mark = "." if any(isinstance(cell, float) for row in rows for cell in row) else decimal
        text = "\n".join("\t".join(map(_as_text, row)) for row in rows)
        try:
            parts.append((title, table_from_text(path, text, mark, "\t")))
        except InputError:
            if not parts:  # the longest sheet is no cover page
                raise
    order = list(sheets)
    return joined(path, sorted(parts, key=lambda part: order.index(part[0])))


def _rows(sheet: Any) -> list[tuple[Any, ...]]:
    """Without the empty margin to the left, and the empty rows that formatting leaves below."""
    sheet.reset_dimensions()  # some writers state them wrongly, and rows would be lost
    rows = [row[: MAX_COLUMNS + 1] for row in sheet.iter_rows(values_only=True)]
    firsts = [next((i for i, cell in enumerate(row) if cell is not None), None) for row in rows]
    used = [number for number, first in enumerate(firsts, start=1) if first is not None]
    margin = min((first for first in firsts if first is not None), default=0)
    return [row[margin:] for row in rows[: max(used, default=0)]]


def _as_text(cell: Any) -> str:
    if isinstance(cell, bool):
        return str(int(cell))
    return "" if cell is None else " ".join(str(cell).replace('"', "'").split())
