"""The named variables of .mat and .npz files. Nothing in them is ever unpickled or run."""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from forerun.errors import InputError, naming
from forerun.files.text import check_file, check_size

_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15  # miCOMPRESSED, in MathWorks' "MAT-File Format"
_MAX_DEPTH = 6
_NUMERIC_CLASSES = ("double", "single", "int", "uint")


class Unreadable(NamedTuple):
    """A variable that only the program that saved it can open: a MATLAB object, or a pickle."""

    kind: str
    name: str = ""  # where SciPy files a MATLAB object under "None"


class Cell(NamedTuple):
    """A MATLAB cell array, or an array of structs."""

    rows: list[list[Any]]


@contextmanager
def decoding(path: Path, expected: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an InputError that names the file."""
    with naming(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"is damaged, or is not {expected} ({str(error)[:100] or type(error).__name__}). "
                "Save or copy it again."
            ) from None


def read_variables(path: Path, limit_bytes: int) -> dict[str, Any]:
    """Arrays, texts, dicts for structs, Cells and Unreadables, by name."""
    check_file(path, limit_bytes)
    if path.suffix.lower() == ".npz":
        with decoding(path, "a NumPy .npz file"):
            return _read_npz(path, limit_bytes)
    with decoding(path, "a MATLAB .mat file"):
        with path.open("rb") as file:
            start = file.read(520)
        if start.startswith(b"# Created by Octave"):
            raise InputError("is in Octave's text format. Save it with: save -v7 model.mat ...")
        if b"\x89HDF" in (start[:4], start[512:516]):
            return _read_hdf5(path, limit_bytes)
        return _read_mat(path, limit_bytes)


def members(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each variable and all that is nested in it, under the name that MATLAB would call it by."""
    for name, value in variables.items():
        yield prefix + name, value
        if isinstance(value, dict):
            yield from members(value, f"{prefix}{name}.")
        elif isinstance(value, Cell):
            items = enumerate((item for row in zip(*value.rows, strict=True) for item in row), 1)
            places = {f"({n})" if isinstance(v, dict) else f"{{{n}}}": v for n, v in items}
            yield from members(places, prefix + name)


def _read_npz(path: Path, limit_bytes: int) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        check_size(sum(member.file_size for member in members), limit_bytes, "unpacks to")
        for member in members:
            with archive.open(member) as file:
                if np.lib.format.read_magic(file) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(file)
                check_size(math.prod(shape) * dtype.itemsize, limit_bytes, "unpacks to")
                file.seek(0)
                name = member.filename.removesuffix(".npy")
                if dtype.hasobject:
                    variables[name] = Unreadable("pickle")
                else:
                    variables[name] = np.lib.format.read_array(file, allow_pickle=False)
    return variables


def _read_mat(path: Path, limit_bytes: int) -> dict[str, Any]:
    import scipy.io

    check_size(_unpacked_size(path, limit_bytes), limit_bytes, "unpacks to at least")
    with path.open("rb") as file:
        # mat_dtype would keep logicals apart from numbers, but drops imaginary parts.
        loaded = scipy.io.loadmat(file)
    return {
        name: _from_scipy(value, limit_bytes)
        for name, value in loaded.items()
        if not name.startswith("__")
    }


def _unpacked_size(path: Path, limit_bytes: int) -> int:
    """The bytes in a version 5 file's variables, counted until they pass the limit."""
    total = 0
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_MAT_HEADER_BYTES)[-2:])
        while order and total <= limit_bytes and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            data, inflater = file.read(min(size, limit_bytes)), zlib.decompressobj()
            total += 0 if kind == _MAT_COMPRESSED else len(data)
            while kind == _MAT_COMPRESSED and data and total <= limit_bytes and not inflater.eof:
                total += len(inflater.decompress(data, 1 << 22))
                data = inflater.unconsumed_tail
    return total


def _from_scipy(value: Any, limit_bytes: int) -> Any:
    kind = type(value).__name__
    if kind == "MatlabOpaque":
        # Its texts end with the type system and the class, after the variable's name if any.
        texts = [part for part in value.ravel()[0].item() if isinstance(part, bytes | str)]
        *names, _, name_of_class = (t.decode() if isinstance(t, bytes) else t for t in texts)
        return Unreadable(name_of_class, *names)
    if kind in ("MatlabObject", "MatlabFunction"):
        return Unreadable(getattr(value, "classname", "function_handle"))
    if hasattr(value, "toarray"):
        check_size(8 * math.prod(value.shape), limit_bytes, "unpacks to")
        return value.toarray()
    if not isinstance(value, np.ndarray):
        return Unreadable(kind)
    if value.dtype.kind == "U":
        return "".join(value.ravel())
    if value.dtype.kind not in "OV":
        return value

    def convert(item: Any) -> Any:
        if value.dtype.names:
            return {name: _from_scipy(item[name], limit_bytes) for name in value.dtype.names}
        return _from_scipy(item, limit_bytes)

    if value.dtype.names and value.size == 1:
        return convert(value.ravel()[0])
    rows: Any = value.reshape(len(value), -1) if value.size else []
    return Cell([[convert(item) for item in row] for row in rows])


def _read_hdf5(path: Path, limit_bytes: int) -> dict[str, Any]:
    import h5py

    total = 0

    def spend(size_bytes: int) -> None:
        nonlocal total
        total += size_bytes
        check_size(total, limit_bytes, "unpacks to at least")

    def members(group: Any, depth: int) -> dict[str, Any]:
        # Links and external storage would open other files.
        names = [n for n in group if isinstance(group.get(n, getlink=True), h5py.HardLink)]
        return {name: convert(group[name], depth + 1) for name in names if name[0] != "#"}

    def convert(node: Any, depth: int) -> Any:
        spend(1000)  # bounds the number of nodes, since references may form loops
        kind = node.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        known = kind.startswith(_NUMERIC_CLASSES) or kind in ("struct", "cell", "char", "logical")
        if not known or depth > _MAX_DEPTH:
            return Unreadable(kind)
        if isinstance(node, h5py.Group):
            parts = members(node, depth)
            if "MATLAB_sparse" in node.attrs:
                rows = int(node.attrs["MATLAB_sparse"])
                spend(8 * rows * parts["jc"].size)
                return _dense(parts, rows)
            return parts
        if node.external or node.is_virtual:
            return Unreadable("link")
        if node.attrs.get("MATLAB_empty", 0):
            return np.zeros((0, 0))
        spend(node.size * node.dtype.itemsize)
        # MATLAB stores by columns, so HDF5 shows each array transposed.
        array = np.asarray(node[()]).T
        if h5py.check_ref_dtype(node.dtype):
            grid = np.atleast_2d(array)
            return Cell([[convert(node.file[ref], depth + 1) for ref in row] for row in grid])
        if kind == "char":
            return "".join(map(chr, array.ravel()))
        if array.dtype.names == ("real", "imag"):
            return array["real"] + 1j * array["imag"]
        return array.astype(bool) if kind == "logical" else array

    with h5py.File(path, "r") as file:
        return members(file, 0)


def _dense(parts: dict[str, Any], rows: int) -> Any:
    """A sparse matrix from its compressed columns; one of zeros alone has only "jc"."""
    counts = np.diff(parts["jc"].ravel().astype(int))
    data = np.ravel(parts.get("data", []))
    matrix = np.zeros((rows, len(counts)), dtype=data.dtype)
    matrix[np.ravel(parts.get("ir", [])).astype(int), np.repeat(range(len(counts)), counts)] = data
    return matrix
