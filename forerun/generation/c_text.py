"""Numbers, tables and users' names as C, and the removal of what a controller does not use."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

_COMMENT = re.compile(r"/\*.*?\*/", re.DOTALL)
_DEFINED = re.compile(r"^static [^(\[=]*?(\w+) ?[(\[=]|^} (\w+);\Z", re.MULTILINE)


def number(value: Any) -> str:
    """With the digits that give the same double again."""
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int | np.integer):
        return str(value)
    return repr(float(value)) if math.isfinite(value) else "HUGE_VAL" if value > 0 else "-HUGE_VAL"


def row(values: Iterable[Any]) -> str:
    return "{" + ", ".join(map(number, values)) + "}"


def room(values: Any) -> int:
    """The length of an array for these values, or for so many. C has no empty arrays."""
    return max(int(values) if np.isscalar(values) else np.size(values), 1)  # type: ignore[arg-type]


def braced(values: Any) -> str:
    """An initialiser, in which each row of a matrix begins a line."""
    array = np.asarray(values) if np.size(values) else np.zeros(1, int)
    if array.size <= 3:
        return row(array.ravel())
    width = array.shape[-1] if array.shape[-1] > 1 else array.size
    rows = (", ".join(map(number, each)) + "," for each in array.reshape(-1, width))
    lines = (line for each in rows for line in re.findall(r"\S.{0,94},(?= |$)", each))
    return "{\n" + textwrap.indent("\n".join(lines), "    ") + "\n}"


def comment(text: str) -> str:
    """Text that cannot end its comment, open another, join lines or hold a trigraph."""
    printable = "".join(c if c.isprintable() else " " for c in text).replace("\\", "/")
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", printable)


def without_unused(source: str) -> str:
    """Drop each static definition and struct that nothing names, of which compilers would warn.

    A definition begins at the left margin, after an empty line.
    """
    blocks = [block.strip("\n") for block in re.split(r"\n\n+(?=\S)", source)]
    code = [_COMMENT.sub("", block).strip() for block in blocks]
    # What follows a dot or an arrow is a member, which may be named as a table is.
    words = [set(re.findall(r"(?<![\w.>])[A-Za-z_]\w*", each)) for each in code]
    names = {
        i: found[1] or found[2] for i, each in enumerate(code) if (found := _DEFINED.search(each))
    }
    kept = set(range(len(blocks)))
    while True:
        mentions = Counter(word for i in kept for word in words[i])
        unused = {i for i in kept & names.keys() if mentions[names[i]] == 1}
        if not unused:
            return "\n\n".join(blocks[i] for i in sorted(kept)) + "\n"
        kept -= unused
