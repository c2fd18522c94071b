"""One table from loose vectors, or from the groups, sheets or records of a file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from forerun.errors import InputError
from forerun.files.columns import DataTable, TimeBase, check_table_size

Vector = tuple[str, str, Any]  # name, unit and values


def real_vectors(name: str, unit: str, values: Any) -> list[Vector]:
    if values.dtype.kind == "c":
        return [(f"{name}_re", unit, values.real), (f"{name}_im", unit, values.imag)]
    return [(name, unit, values)]


def table_of(path: Path, columns: list[Vector], clock: TimeBase | None) -> DataTable:
    if not columns:
        raise InputError(f"{path}: holds no vectors of numbers. Save each signal as one.")
    names, units, vectors = zip(*columns, strict=True)
    rows = max(map(len, vectors))
    check_table_size(path, rows, len(columns))
    values = np.full((rows, len(columns)), np.nan)
    flaws = {}
    for index, vector in enumerate(vectors):
        values[: len(vector), index] = np.where(np.isfinite(vector), vector, np.nan)
        if len(vector) < rows and np.isfinite(vector).all():
            flaws[index] = f"its end: it has {len(vector)} values where another has {rows}"
    values.flags.writeable = False
    return DataTable(names, units, values, path, clock, flaws=flaws)


def joined(path: Path, parts: Sequence[tuple[str, DataTable]]) -> DataTable:
    """The signals of named parts, each on its own times. A name that repeats is "part/name"."""
    longest = max((len(part.values) for _, part in parts), default=0)
    # A short part without times holds settings or a summary.
    parts = [pair for pair in parts if 2 * len(pair[1].values) > longest or _is_timed(pair[1])]
    if len(parts) == 1:
        return parts[0][1]
    signals = [(label, part, index) for label, part in parts for index in part.signal_columns()]
    names = [part.names[index] for _, part, index in signals]
    vectors, own_times, flaws = [], {}, {}
    for place, (label, part, index) in enumerate(signals):
        name = part.names[index] or str(index + 1)
        name = name if names.count(name) == 1 else f"{label}/{name}"
        vectors.append((name, part.units[index], part.values[:, index]))
        if (times := part.times()) is not None:
            own_times[place] = times
        if index in part.flaws:
            flaws[place] = part.flaws[index]
    table = table_of(path, vectors, None)
    return replace(table, own_times=own_times, flaws={**table.flaws, **flaws})


def _is_timed(part: DataTable) -> bool:
    return part.clock is not None or (any(part.names) and part.time_column() is not None)
