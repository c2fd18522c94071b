"""The seam to the operating system: its clock, its scheduler, and memory shared with a child."""

from forerun.runtime.platform.linux import claim_processor, host_clock, lock_memory, run_when_idle
from forerun.runtime.platform.posix import SharedMemory, attach_memory, child_options

__all__ = [
    "SharedMemory",
    "attach_memory",
    "child_options",
    "claim_processor",
    "host_clock",
    "lock_memory",
    "run_when_idle",
]
