"""Shared memory and child processes on POSIX."""

import mmap
import os
import tempfile
from typing import Any


class SharedMemory:
    """Memory that has no name, so that nothing is left behind however its users die."""

    def __init__(self) -> None:
        if hasattr(os, "memfd_create"):
            self.handle = os.memfd_create("forerun")
        else:
            with tempfile.TemporaryFile() as file:
                self.handle = os.dup(file.fileno())

    def allocate(self, size: int) -> mmap.mmap:
        os.ftruncate(self.handle, size)
        return attach_memory(self.handle, size)

    def close(self) -> None:
        os.close(self.handle)


def attach_memory(handle: Any, size: int) -> mmap.mmap:
    return mmap.mmap(handle, size)


def child_options(memory: SharedMemory) -> dict[str, Any]:
    """Popen's options. In a group of its own, the child is spared the terminal's Ctrl-C and Ctrl-Z."""
    return {"pass_fds": [memory.handle], "process_group": 0}
