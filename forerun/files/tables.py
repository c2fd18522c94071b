"""The one reader of references, tapes and identification data."""

from pathlib import Path

from forerun.errors import InputError
from forerun.files.binary_tables import read_tdms_table, read_variable_table
from forerun.files.columns import DataTable
from forerun.files.spreadsheets import read_workbook
from forerun.files.text_tables import read_text_table
from forerun.files.universal import read_universal_table


def read_table(path: Path, *, decimal: str | None = None) -> DataTable:
    """The table in a text, .xlsx, .uff, .tdms, .mat or .npz file.

    `decimal` is "." or ",", for text in which the numbers themselves do not tell.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not "{decimal}".')
    suffix = path.suffix.lower()
    if suffix in (".xls", ".xlsb", ".ods"):
        raise InputError(f"{path}: this kind of spreadsheet is not read. Save it as .xlsx or CSV.")
    if suffix in (".xlsx", ".xlsm"):
        return read_workbook(path, decimal)
    if suffix in (".uff", ".unv", ".uff58", ".uf"):
        return read_universal_table(path)
    if suffix == ".tdms":
        return read_tdms_table(path)
    if suffix in (".mat", ".npz"):
        return read_variable_table(path)
    return read_text_table(path, decimal)
