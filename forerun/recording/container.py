"""Creating and opening Forerun's HDF5 files, with errors that a user can act on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from forerun.errors import ForerunError, InputError
from forerun.outputs import check_writable
from forerun.version import __version__

FORMAT_VERSION = 1

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:
        return False


def create(path: Path, kind: str, overwrite: bool) -> h5py.File:
    """A new file of `kind` "plan" or "recording".

    HDF5's oldest format has no mark for "open for writing", so after a kill any program opens
    what was flushed. Its SWMR format would need a repair first.
    """
    check_writable(path, overwrite)
    try:
        if overwrite:
            path.unlink(missing_ok=True)
        file = h5py.File(path, "x", libver="earliest", locking=False)
    except OSError as error:
        raise InputError(f"{path} cannot be created: {_reason(error)}.") from None
    file.attrs.update(format_version=FORMAT_VERSION, kind=kind, forerun_version=__version__)
    return file


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Open a plan or recording to read. Any damage that the reading meets becomes an InputError."""
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    if not is_hdf5(path):
        raise InputError(f"{path} is not a plan or a recording: it is not an HDF5 file.")
    try:
        with h5py.File(path, "r", locking=False) as file:
            if "format_version" not in file.attrs:
                raise InputError("it is an HDF5 file, but not a plan or recording of Forerun.")
            if int(file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"it has format version {file.attrs['format_version']}, from a newer Forerun; "
                    f"this one reads up to {FORMAT_VERSION}. Upgrade Forerun."
                )
            yield file
    except ForerunError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError) as error:
        raise InputError(f"{path} is damaged: {_reason(error)}.") from None


def member(group: h5py.Group, name: str) -> h5py.Group | h5py.Dataset:
    """group[name], unless that would reach into another file."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise InputError(f"it is damaged: {group.name.rstrip('/')}/{name} is missing.")
    found = group[name]
    if isinstance(found, h5py.Dataset) and (found.external or found.is_virtual):
        raise InputError(f"{found.name} refers to another file, which is not followed.")
    return found


def _reason(error: Exception) -> str:
    return os.strerror(error.errno) if isinstance(error, OSError) and error.errno else str(error)
