"""Shared memory and child processes on Windows."""

import mmap
import uuid
from typing import Any

_NEW_PROCESS_GROUP, _NO_WINDOW = 0x200, 0x08000000


class SharedMemory:
    """A named mapping, which Windows removes when its last user has gone."""

    def __init__(self) -> None:
        self.handle = f"forerun-{uuid.uuid4().hex}"

    def allocate(self, size: int) -> mmap.mmap:
        return attach_memory(self.handle, size)

    def close(self) -> None:
        pass


def attach_memory(handle: Any, size: int) -> mmap.mmap:
    named: Any = mmap.mmap  # only Windows's takes a name
    return named(-1, size, tagname=handle)


def child_options(memory: SharedMemory) -> dict[str, Any]:
    """With no console of its own, the child outlives the closing of ours, and can write safe."""
    return {"creationflags": _NEW_PROCESS_GROUP | _NO_WINDOW}
