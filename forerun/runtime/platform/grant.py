"""What the system gives a real-time thread, or withholds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Grant:
    """One thing that helps timing. If it is missing, `lack` says so and `command` gets it."""

    name: str
    granted: bool
    lack: str = ""
    command: str = ""

    @property
    def advice(self) -> str:
        return f"{self.lack} To get it: {self.command}" if self.command else self.lack
