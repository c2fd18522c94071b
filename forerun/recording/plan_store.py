"""A plan as HDF5: a group for each record, a dataset for each array, an attribute for the rest."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from forerun import plan
from forerun.arrays import Frozen
from forerun.errors import InputError
from forerun.plant import Plant, Roots, StateSpace
from forerun.recording.container import create, member, opened
from forerun.waveform import Waveform

_MAX_ARRAY_BYTES = 4 * 2**30
_TYPE = "type"
# Only these can be made from a file.
_RECORDS: dict[str, type[Frozen]] = {
    record.__name__: record
    for record in (Plant, Roots, StateSpace, Waveform, *(getattr(plan, n) for n in plan.__all__))
    if isinstance(record, type) and issubclass(record, Frozen)
}


def save_plan(of: plan.Plan, path: Path, overwrite: bool = False) -> None:
    with create(path, "plan", overwrite) as file:
        write_plan(file, of)


def load_plan(path: Path) -> plan.Plan:
    """The plan in a plan file or a recording."""
    with opened(path) as file:
        return read_plan(file)


def write_plan(file: h5py.File, of: plan.Plan) -> None:
    _write(file, "plan", of)
    file["experiment"] = file["plan/experiment_json"]


def read_plan(file: h5py.File) -> plan.Plan:
    found = _read(member(file, "plan"))
    if not isinstance(found, plan.Plan):
        raise InputError("it is damaged: /plan is not a plan.")
    _ = found.experiment, found.findings  # text that is not JSON is damage too
    return found


def _write(group: h5py.Group, name: str, value: Any) -> None:
    if isinstance(value, Frozen | tuple):
        child = group.create_group(name)
        child.attrs[_TYPE] = type(value).__name__
        if isinstance(value, tuple):
            parts = {str(index): item for index, item in enumerate(value)}
        else:
            parts = {field.name: getattr(value, field.name) for field in fields(value)}
        for key, part in parts.items():
            _write(child, key, part)
    elif isinstance(value, np.ndarray) or name.endswith("_json"):
        group[name] = value
    else:
        group.attrs[name] = h5py.Empty("f") if value is None else value


def _read(node: h5py.Group | h5py.Dataset) -> Any:
    if isinstance(node, h5py.Dataset):
        if node.nbytes > _MAX_ARRAY_BYTES:
            raise InputError(f"{node.name} is larger than the limit of 4 GiB.")
        return node.asstr()[()] if h5py.check_string_dtype(node.dtype) else node[()]
    parts = {name: _scalar(value) for name, value in node.attrs.items()}
    parts |= {name: _read(member(node, name)) for name in node}
    kind = parts.pop(_TYPE)
    if kind == "tuple":
        return tuple(parts[str(index)] for index in range(len(parts)))
    return _RECORDS[kind](**parts)


def _scalar(value: Any) -> Any:
    if isinstance(value, h5py.Empty):
        return None
    return value.item() if isinstance(value, np.generic) else value
