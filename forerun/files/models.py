"""Model files: .json, .toml, .mat and .npz."""

import io
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from forerun.arrays import Floats
from forerun.errors import InputError, naming
from forerun.files.model_variables import plant_fields
from forerun.files.numbers import as_real, as_vector
from forerun.files.plant_keys import plant_from_fields, plant_to_fields
from forerun.files.text import MEGABYTE, read_text, read_toml
from forerun.files.variables import read_variables
from forerun.plant import Plant, Roots
from forerun.saving import replacing

FORMAT_VERSION = 1
MAX_MODEL_BYTES = 100 * MEGABYTE
_UNCERTAINTY_KEYS = ("frequency", "magnitude")
_JSON_HINTS = (
    (r"[“”‘’']", 'Put keys and text in straight double quotes: "num".'),
    (r"^\s*(//|#|%|/\*)|\s(//|#|/\*)", "JSON has no comments; remove it."),
    (r",\s*[\]}]|^\s*[\]}]", "Remove the comma before the closing bracket."),
    (r"\d[ij]\b(?!\")", 'Put each complex number in quotes: "-1+2j".'),
    (r"−", "Replace the typographic minus − with a plain -."),
)


def read_model(path: Path) -> Plant:
    variables = _read_variables(path)
    with naming(path):
        return plant_from_fields(plant_fields(variables))


def read_uncertainty(path: Path) -> tuple[Floats, Floats] | None:
    """Frequencies in Hz and the model's relative error at each, if the file has them."""
    table = _read_table(path, "uncertainty")
    if table is None:
        return None
    with naming(f"{path}: uncertainty"):
        if not isinstance(table, dict) or set(table) != set(_UNCERTAINTY_KEYS):
            raise InputError('expected the two lists "frequency", in Hz, and "magnitude".')
        return _checked_uncertainty(table["frequency"], table["magnitude"])


def read_operating_point(path: Path) -> dict[str, list[float]] | None:
    """The input and the output at which the model rests, if the file has them."""
    table = _read_table(path, "operating_point")
    if table is None:
        return None
    with naming(f"{path}: operating_point"):
        if not isinstance(table, dict) or not set(table) <= {"input", "output"}:
            raise InputError('expected "input" and "output", each a number or a list.')
        return {key: as_vector(values).tolist() for key, values in table.items()}


def _read_table(path: Path, name: str) -> Any:
    """An .npz file cannot nest, so it holds such variables as "uncertainty.frequency"."""
    variables = _read_variables(path)
    flat = {k.removeprefix(f"{name}."): v for k, v in variables.items() if k.startswith(f"{name}.")}
    return variables.get(name, flat or None)


def write_model(
    path: Path,
    plant: Plant,
    uncertainty: tuple[Floats, Floats] | None = None,
    overwrite: bool = True,
    operating_point: dict[str, Any] | None = None,
) -> None:
    """Write a .json, .mat or .npz file that read_model reads back exactly.

    An existing file is replaced only once the new one is complete.
    """
    fields: dict[str, Any] = {"format_version": FORMAT_VERSION, **plant_to_fields(plant)}
    if uncertainty is not None:
        with naming("uncertainty"):
            lists = [array.tolist() for array in _checked_uncertainty(*uncertainty)]
        fields["uncertainty"] = dict(zip(_UNCERTAINTY_KEYS, lists, strict=True))
    if operating_point is not None:
        fields["operating_point"] = operating_point
    suffix = path.suffix.lower()
    if suffix == ".json":
        lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in fields.items())
        content = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    elif suffix in (".mat", ".npz"):
        if isinstance(plant.system, Roots):
            fields |= {"zeros": plant.system.zeros, "poles": plant.system.poles}
        content = _binary(fields, suffix)
    else:
        raise InputError(f"{path}: a model is written as .json, .mat or .npz. Change the suffix.")
    with replacing(path, overwrite) as draft:
        draft.write_bytes(content)


def _binary(fields: dict[str, Any], suffix: str) -> bytes:
    buffer = io.BytesIO()
    if suffix == ".mat":
        import scipy.io

        scipy.io.savemat(buffer, fields, oned_as="column")
    else:
        tables = {name: fields.pop(name, {}) for name in ("uncertainty", "operating_point")}
        flat = {f"{name}.{k}": v for name, table in tables.items() for k, v in table.items()}
        np.savez(buffer, **fields, **flat)
    return buffer.getvalue()


def _checked_uncertainty(frequency: object, magnitude: object) -> tuple[Floats, Floats]:
    hertz, sizes = as_vector(frequency), as_vector(magnitude)
    if len(hertz) != len(sizes) or not len(hertz):
        raise InputError(
            f"has {len(hertz)} frequencies and {len(sizes)} magnitudes. Give one for each."
        )
    if hertz[0] < 0 or (np.diff(hertz) <= 0).any() or (sizes < 0).any():
        raise InputError("frequencies must rise from 0 or more, and magnitudes be 0 or more.")
    return hertz, sizes


def _read_variables(path: Path) -> dict[str, Any]:
    suffix = path.suffix.lower()
    if suffix in (".mat", ".npz"):
        variables = read_variables(path, MAX_MODEL_BYTES)
    elif suffix in (".json", ".toml"):
        variables = _read_json(path) if suffix == ".json" else read_toml(path)
    else:
        raise InputError(f"{path}: a model file ends in .json, .toml, .mat or .npz.")
    with naming(f"{path}: format_version"):
        version = as_real(variables.get("format_version", FORMAT_VERSION))
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version:g}, from a newer Forerun; this one reads up to "
            f"{FORMAT_VERSION}. Upgrade Forerun."
        )
    return variables


def _read_json(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_MODEL_BYTES)
    try:
        with naming(path):
            content = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        line = text.split("\n")[error.lineno - 1][max(error.colno - 40, 0) : error.colno + 40]
        hints = (hint for pattern, hint in _JSON_HINTS if re.search(pattern, line))
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}).\n    {line.strip()}\n"
            + next(hints, "Check its quotes, commas and brackets; decimals take a point.")
        ) from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{path}: has a number too long, or lists nested too deeply.") from None
    if not isinstance(content, dict):
        raise InputError(f'{path}: expected one object, such as {{"num": [1], "den": [1, 2]}}.')
    return content


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise InputError(f'"{key}" is given twice. Keep one.')
        content[key] = value
    return content
