"""The reference that a tape was learned for, in a file beside it, so that the tape stays plain."""

import json
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from forerun.arrays import Floats
from forerun.errors import InputError
from forerun.files.text import MEGABYTE, read_text
from forerun.saving import replacing


class LearnedFor(NamedTuple):
    """The tracked outputs' reference at some `times`, from the operating point."""

    times: Floats
    values: Floats


def path_beside(tape: Path) -> Path:
    return tape.with_name(f"{tape.stem}.reference.json")


def write_learned_for(tape: Path, reference: LearnedFor) -> None:
    content = {key: value.tolist() for key, value in reference._asdict().items()}
    with replacing(path_beside(tape)) as partial:
        partial.write_text(json.dumps(content) + "\n", encoding="ascii")


def read_learned_for(tape: Path) -> LearnedFor | None:
    """None for a tape that was not learned."""
    if not (path := path_beside(tape)).exists():
        return None
    text = read_text(path, 16 * MEGABYTE)
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        content = json.loads(text)
        times, values = (np.array(content[key], float) for key in LearnedFor._fields)
        is_finite = np.isfinite(times).all() and np.isfinite(values).all()
        if is_finite and values.ndim == 2 and values.size and times.shape == values.shape[:1]:
            return LearnedFor(times, values)
    raise InputError(f"{path}: is damaged. Remove it to play the tape unchecked, or learn again.")
