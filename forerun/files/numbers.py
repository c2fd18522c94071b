"""Numbers, vectors and matrices as people type them. Callers add the file and the key."""

import cmath
import re
import reprlib
from typing import Any

import numpy as np

from forerun.arrays import Complexes, Floats
from forerun.errors import InputError

_UNSIGNED = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_IMAGINARY = rf"(?:(?:{_UNSIGNED} ?\*? ?)?[ij]|1?[ij] ?\*? ?{_UNSIGNED})"
_COMPLEX = re.compile(
    rf"(?P<real>[-+]? ?{_UNSIGNED})??(?: ?(?P<sign>[-+]|^) ?(?P<imaginary>{_IMAGINARY}))?"
)
_MINUS_SIGNS = str.maketrans("−–‐‑", "----")


def as_complex(value: object) -> complex:
    """A finite complex number from a number, "-92.7+1199.4j", "3 - 4i" or a pair [re, im]."""
    if is_list(value):
        parts = as_vector(value)
        if len(parts) != 2:
            raise InputError(f"expected a number or a pair [re, im], not {_shown(value)}.")
        return complex(parts[0], parts[1])
    if isinstance(value, np.ndarray | np.generic):
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float | complex | str | np.number):
        raise InputError(f"expected a number, not {_shown(value)}.")
    try:
        number = _parse_complex(value) if isinstance(value, str) else complex(value)
    except OverflowError:
        number = cmath.inf
    if not cmath.isfinite(number):
        raise InputError(f"expected a finite number, not {_shown(value)}.")
    return number


def as_real(value: object) -> float:
    """A finite real number from a number, its text, or a matrix of one element."""
    numbers = as_matrix(value)
    if numbers.size != 1:
        raise InputError(f"expected one number, not {_shown(value)}.")
    return float(numbers.item())


def as_vector(value: object) -> Floats:
    """A flat real array from a number, a list, one row or one column."""
    return _flat(as_matrix(value))


def as_roots(value: object) -> Complexes:
    """A flat complex array. In a list, but not in a string, two reals in brackets are [re, im]."""
    if is_list(value):
        rows: Any = value
        one_row = len(rows) == 1 and is_list(rows[0])
        if not one_row or (_is_pair(rows[0]) and not isinstance(value, np.ndarray)):
            return np.array([_root(row) for row in rows], dtype=complex)
    return _flat(_complex_matrix(value))


def as_matrix(value: object) -> Floats:
    """A real 2-D array from rows, or from "[0 1; -2 -3]". A flat list is one row."""
    matrix = _complex_matrix(value)
    if matrix.imag.any():
        raise InputError(f"expected real numbers, not {matrix[matrix.imag != 0][0]:.6g}.")
    return matrix.real.copy()


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _is_pair(row: Any) -> bool:
    return len(row) == 2 and not any(
        is_list(part) or isinstance(part, complex) or as_complex(part).imag for part in row
    )


def _root(value: Any) -> complex:
    return as_complex(value[0] if is_list(value) and len(value) == 1 else value)


def _flat(matrix: Any) -> Any:
    if min(matrix.shape) > 1:
        rows, columns = matrix.shape
        raise InputError(f"expected one list of numbers, not a {rows}×{columns} matrix.")
    return matrix.ravel()


def _complex_matrix(value: Any) -> Complexes:
    numeric = isinstance(value, np.ndarray) and value.dtype.kind in "iufc"
    if numeric and value.ndim <= 2 and np.isfinite(value).all():
        return np.atleast_2d(np.array(value, dtype=complex))
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str):
        rows = _split_matrix(value)
    elif not is_list(value):
        rows = [[value]]
    elif any(map(is_list, value)):
        rows = list(value)
    else:
        rows = [value] if value else []
    for number, row in enumerate(rows, start=1):
        if not is_list(row) or any(map(is_list, row)):
            raise InputError(f"expected numbers, or rows of numbers, not {_shown(value)}.")
        if len(row) != len(rows[0]):
            raise InputError(
                f"row {number} has {len(row)} numbers, but row 1 has {len(rows[0])}. "
                "Give every row as many."
            )
    numbers = [[as_complex(entry) for entry in row] for row in rows]
    return np.array(numbers, dtype=complex).reshape(len(rows), len(rows[0]) if rows else 0)


def _split_matrix(text: str) -> list[list[str]]:
    """The entries of a matrix as MATLAB takes it, or as Python and NumPy print it."""
    body = re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*(?=\n)", "", text.translate(_MINUS_SIGNS)))
    body = re.sub(r"[^\S\n]+", " ", body).strip().removesuffix(";").strip()
    bracketed = body.startswith("[") and body.endswith("]")
    body = body[1:-1].strip() if bracketed else body
    if body.startswith("[") and body.endswith("]"):
        body = re.sub(r"\] ?[,;]? ?\[", ";", " ".join(body[1:-1].split()))
    # As in MATLAB, "1 -2" is two entries, but "1 - 2j" and "1- 2j" are one.
    body = re.sub(r" ?([-+]) ", r"\1", re.sub(r"([\[,;\n] ?[-+]) ", r"\1", body))
    if detached := re.search(rf"(?<![\w.+-])[-+]?{_UNSIGNED} [-+]{_UNSIGNED}[ij]", body):
        raise InputError(
            f'"{detached[0]}" could be one number or two. Remove the space, or put a comma there.'
        )
    body = re.sub(r"(?<=[\d.]) (?=[ij](?![\w*]))", "", body)
    comma = re.search(r"[-+\d.]*\d,\d[\d.]*", body)
    spaced = re.search(r"[\d.] [-+\d.]", body) or ", " in body
    if comma and "." not in body and (spaced or not bracketed):
        raise InputError(
            f'"{comma[0]}" could be one number or two. Write decimals with a point, and put a '
            "space after a comma between numbers."
        )
    rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", body)]
    if not bracketed and not any(rows):
        raise InputError('expected numbers, not an empty text. Write "[]" for none.')
    return [row for row in rows if row]


def _parse_complex(text: str) -> complex:
    plain = " ".join(text.translate(_MINUS_SIGNS).lower().split())
    if plain.startswith("(") and plain.endswith(")"):
        plain = plain[1:-1].strip()
    match = _COMPLEX.fullmatch(plain) if plain else None
    if not match:
        comma = " Write decimals with a point." if "," in text else ""
        raise InputError(f"expected a number such as 1.5 or -2+3j, not {_shown(text)}.{comma}")
    real = float((match["real"] or "0").replace(" ", ""))
    if not match["imaginary"]:
        return complex(real)
    size = re.sub(r"^1(?=[ij].)|[ij* ]", "", match["imaginary"]) or "1"
    return complex(real, float(match["sign"] + size))


def _shown(value: object) -> str:
    if isinstance(value, str):
        return f'"{value[:60]}"'
    return reprlib.repr(value.tolist() if isinstance(value, np.ndarray) else value)
