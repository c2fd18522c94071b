"""Which columns or channels `identify` takes as inputs and as outputs."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from forerun.errors import InputError, did_you_mean
from forerun.files.columns import DataTable

Column = str | int | None
#: One, a list, or several in one text with commas between them.
Columns = Column | Sequence[str | int]


def listed(choice: Columns) -> list[str | int]:
    if choice is None or isinstance(choice, str | int | np.integer):
        return [] if choice is None else [choice]
    return list(choice)


def channels(choice: Columns, letter: str, names: Sequence[str], default: list[int]) -> list[int]:
    """Of a recording, from 0."""
    if not listed(choice) and (len(names) == 1 or default):
        return default or [0]

    def index_of(wanted: str | int) -> int:
        for index, name in enumerate(names):
            spellings = (
                name.lower(),
                f"{index + 1}",
                f"{letter}{index + 1}",
                letter * (len(names) == 1),
            )
            if wanted != "" and str(wanted).strip().lower() in spellings:
                return index
        cause = (
            f'no channel is "{wanted}"'
            if wanted != ""
            else f"it has {len(names)} channels of {letter}"
        )
        raise InputError(
            f"{cause}. Give --{letter} a number from 1 to {len(names)}, a name, or several with "
            f"commas between them. {did_you_mean(str(wanted), names)}"
        )

    return _indices(listed(choice) or [""], index_of, letter)


def table_columns(
    table: DataTable, u: Columns, y: Columns, instrument: Column
) -> tuple[list[int], list[int], str]:
    """The inputs and the outputs, from 0, and a note if they were guessed.

    They are those named; else those called u and y; else the only two, the input first; else the
    inputs are those that move in steps.
    """
    named = [_indices(listed(c), table.index, letter) for c, letter in ((u, "u"), (y, "y"))]
    taken = {*named[0], *named[1], None if instrument is None else table.index(instrument)}
    others = [index for index in table.signal_columns() if index not in taken]
    for place, words in enumerate(("u|input", "y|output")):
        for pattern in (words, rf"({words})[ _]?\d+") if not named[place] else ():
            found = [i for i in others if re.fullmatch(pattern, table.names[i], re.IGNORECASE)]
            if found and not named[place] and (pattern != words or len(found) == 1):
                named[place], others = found, [index for index in others if index not in found]
    note, missing = "", [each for each in named if not each]
    if len(missing) == len(others):
        if len(others) == 2 and instrument is not None and _follows(table, others, instrument):
            others.reverse()
            note = f"{table.label(others[1])} follows the instrument, and is taken as the output."
        named = [each or [others.pop(0)] for each in named]
    elif len(missing) == 2:
        held = [index for index in others if _moves_in_steps(table, index)]
        named = [held, [index for index in others if index not in held]]
        inputs, outputs = (", ".join(table.label(index) for index in each) for each in named)
        note = (
            f"Taken as inputs: {inputs}; as outputs: {outputs}. To change that, give --u and --y."
        )
    if not all(named):
        columns = ", ".join(name or str(i + 1) for i, name in enumerate(table.names))
        raise InputError(
            f"{table.source}: its columns are {columns}. Name the input and the output with --u "
            "and --y, or a frequency response's with --frf F,RE,IM."
        )
    if set(named[0]) & set(named[1]):
        raise InputError(f"{table.source}: --u and --y name the same column. Change one.")
    return named[0], named[1], note


def _indices(
    choices: list[str | int], index_of: Callable[[str | int], int], letter: str
) -> list[int]:
    found = []
    for choice in choices:
        with suppress(InputError):  # a name may hold a comma itself
            found.append(index_of(choice))
            continue
        parts = choice.split(",") if isinstance(choice, str) else [choice]
        found += map(index_of, parts)
    if len(set(found)) < len(found):
        raise InputError(f"--{letter} names one channel twice. Remove one.")
    return found


def _follows(table: DataTable, pair: list[int], instrument: str | int) -> bool:
    """Whether the first is a position on its reference: near that, and smoother than the other."""
    y, u, r = (table.timed(index)[1] for index in (*pair, table.index(instrument)))
    if len(y) != len(r) or (y - r).std() >= 0.1 * r.std():
        return False
    return bool(5 * np.diff(y).std() * u.std() < np.diff(u).std() * y.std())


def _moves_in_steps(table: DataTable, index: int) -> bool:
    """A coarse sensor also holds its value, but moves by little at a time."""
    values = table.timed(index)[1]
    changes = np.abs(np.diff(values))
    moves = changes[changes > 0]
    return 0 < len(moves) < len(changes) / 3 and bool(np.median(moves) > 0.15 * np.ptp(values))
