"""Keeps two runs off one device. The system drops a lock when its holder dies."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from forerun.errors import DeviceError

# TMPDIR differs from user to user, and every user must meet the same lock.
_FOLDER = Path(tempfile.gettempdir() if sys.platform == "win32" else "/tmp")


@contextmanager
def hold(resources: Iterable[str]) -> Iterator[None]:
    """Have `resources` to ourselves, or raise DeviceError."""
    with ExitStack() as held:
        for resource in resources:
            path = _FOLDER / f"forerun-{hashlib.sha256(resource.encode()).hexdigest()[:16]}.lock"
            try:
                descriptor = os.open(path, os.O_RDONLY)
            except FileNotFoundError:
                descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o444)
            held.callback(os.close, descriptor)
            try:
                _lock(descriptor)
            except OSError:
                raise DeviceError(
                    f"{resource} is in use by another run of Forerun. Stop that one first."
                ) from None
        yield


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
