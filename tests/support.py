"""Small tools for tests. Import them as `from tests.support import ...`."""

import os
import shutil
import socket
import time

import pytest


def wait_for(condition, seconds=120):
    """Return `condition()` once it is true. The limit is for a hang, not a measure of speed."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


def free_endpoint():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def require(present, what):
    """Skip for want of a system package, except in CI, which must have them all."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
    return present


def require_program(name):
    return require(shutil.which(name), name)
