"""Time records and frequency responses in universal files (UFF, data sets 58 and 58b)."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from forerun.errors import InputError
from forerun.files.assembly import Vector, joined, real_vectors, table_of
from forerun.files.columns import MAX_TABLE_BYTES, DataTable, TimeBase
from forerun.files.headings import seconds_in
from forerun.files.text import check_file
from forerun.files.variables import decoding

# The format's codes for the kind of function, and for the kind of abscissa.
_TIME_RESPONSE, _RESPONSES = 1, (4, 5)
_TIME, _FREQUENCY = 17, 18


def read_universal_table(path: Path) -> DataTable:
    """The file's frequency responses if it has any, and else its time records."""
    import pyuff

    check_file(path, MAX_TABLE_BYTES)
    with decoding(path, "a universal file"), tempfile.TemporaryDirectory() as scratch:
        content, plain = path.read_bytes(), Path(scratch, "plain.uff")
        # pyuff passes over a last data set that was cut short.
        if not content.rstrip(b" \t\r\n\x00\x1a").endswith(b"    -1"):
            raise InputError('does not end in "-1", so it is cut short, or is no universal file.')
        # It also passes over a delimiter with blanks behind it, unless they fill 80 columns.
        plain.write_bytes(re.sub(rb"(?m)^(    -1)[ \t]+(?=\r?$)", rb"\1", content))
        file = pyuff.UFF(str(plain))
        records = [file.read_sets(int(i)) for i in np.flatnonzero(file.get_set_types() == 58)]
        for number, record in enumerate(records, start=1):
            count = record["num_pts"]
            if len(record["data"]) < count:
                raise InputError(
                    f"record {number} has {len(record['data'])} of its {count} values. "
                    "Export it again."
                )
            record["x"], record["data"] = record["x"][:count], record["data"][:count]
        responses = [record for record in records if _is_response(record)]
        records = responses or [record for record in records if _is_timed(record)]
        if not records:
            raise InputError("holds no time record and no frequency response as data set 58.")
        if responses and any(not np.array_equal(r["x"], records[0]["x"]) for r in records):
            raise InputError("its responses differ in their frequencies. Export one of them.")
    named = list(zip(_names(records), records, strict=True))
    if responses:
        columns = [
            ("frequency", _label(records[0], "abscissa_axis_units") or "Hz", records[0]["x"])
        ]
        return table_of(path, columns + [v for pair in named for v in _vectors(*pair)], None)
    return joined(path, [(name, _time_record(path, name, record)) for name, record in named])


def _is_response(record: dict[str, Any]) -> bool:
    unnamed = record["func_type"] == 0 and record["abscissa_spec_data_type"] == _FREQUENCY
    return (unnamed or record["func_type"] in _RESPONSES) and np.iscomplexobj(record["data"])


def _is_timed(record: dict[str, Any]) -> bool:
    unnamed = record["func_type"] == 0 and record["abscissa_spec_data_type"] == _TIME
    return bool(unnamed or record["func_type"] == _TIME_RESPONSE)


def _label(record: dict[str, Any], axis: str) -> str:
    return _text(record[f"{axis}_lab"])


def _text(field: str) -> str:
    return "" if field.strip().upper() == "NONE" else field.strip()


def _names(records: list[dict[str, Any]]) -> list[str]:
    """By the first of the format's labels that tells the records apart, and else by number."""
    for key in ("rsp_ent_name", "id1", "ordinate_axis_lab"):
        names = [_text(record[key]) for record in records]
        if all(names) and len(set(names)) == len(names):
            return names
    return [f"record{number}" for number in range(1, len(records) + 1)]


def _vectors(name: str, record: dict[str, Any]) -> list[Vector]:
    above, below = _label(record, "ordinate_axis_units"), _label(record, "orddenom_axis_units")
    return real_vectors(name, f"{above}/{below}" if above and below else above, record["data"])


def _time_record(path: Path, name: str, record: dict[str, Any]) -> DataTable:
    unit, columns = _label(record, "abscissa_axis_units") or "s", _vectors(name, record)
    if record["abscissa_spacing"] and record["abscissa_inc"] > 0 and (seconds := seconds_in(unit)):
        clock = TimeBase(record["abscissa_min"] * seconds, record["abscissa_inc"] * seconds)
        return table_of(path, columns, clock)
    return table_of(path, [("time", unit, record["x"]), *columns], None)
