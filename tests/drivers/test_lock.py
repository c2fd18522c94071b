import os
import sys

import pytest

from forerun.drivers import lock
from forerun.errors import DeviceError


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no umask")
def test_a_strict_umask_does_not_shut_other_users_out(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_FOLDER", tmp_path)
    before = os.umask(0o077)
    try:
        with lock.hold(["card"]):
            (file,) = tmp_path.iterdir()
    finally:
        os.umask(before)
    assert file.stat().st_mode & 0o777 == 0o444


def test_a_lock_that_cannot_be_opened_is_a_refusal(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_FOLDER", tmp_path / "absent")
    with pytest.raises(DeviceError, match="cannot be opened"), lock.hold(["card"]):
        pass
