import gc
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture
def shared():
    """The folder of reference results and measurements that lies beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("../shared, which holds other people's data, is absent")
    return SHARED


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def registry(monkeypatch):
    """Keeps a test's runs from the user's `forerun ctl`. tmp_path is too long for a socket."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        monkeypatch.setenv("FORERUN_RUNTIME_DIR", folder)
        yield Path(folder)


class Cli:
    """The forerun command, in a process of its own."""

    command = (sys.executable, "-m", "forerun")

    def __call__(self, *arguments, status=0, **options):
        done = subprocess.run(
            [*self.command, *map(str, arguments)],
            capture_output=True,
            text=True,
            stdin=subprocess.DEVNULL,
            **options,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stdout + done.stderr
        return done

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options).stdout)

    def start(self, *arguments, **options):
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        process = subprocess.Popen(
            [*self.command, *map(str, arguments)], text=True, **pipes | options
        )
        self.started.append(process)
        return process


@pytest.fixture
def cli():
    runner = Cli()
    runner.started = []
    yield runner
    for process in runner.started:
        process.kill()
        process.wait()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """A test that makes warnings errors must not fail on garbage that earlier tests left."""
    if item.get_closest_marker("filterwarnings"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ResourceWarning)
            gc.collect()
