"""Fixtures to import into a test module."""

import pytest

from tests.standins.bench import comedi_bench, nidaqmx_bench


@pytest.fixture(name="ni")
def ni_fixture(tmp_path):
    with nidaqmx_bench(tmp_path) as bench:
        yield bench


@pytest.fixture(name="comedi")
def comedi_fixture(tmp_path):
    with comedi_bench(tmp_path) as bench:
        yield bench
