"""The example's firmware, on processors that QEMU emulates."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import require_program

EXAMPLE = Path(__file__).parents[2] / "examples" / "cortex-m" / "run.py"


def run_example(*arguments):
    require_program("arm-none-eabi-gcc")
    require_program("qemu-system-arm")
    printed = subprocess.check_output([sys.executable, EXAMPLE, *arguments], text=True)
    return [float(figure) for figure in re.findall(r"(?<= )\d[\d.e+-]*", printed)]


@pytest.mark.parametrize(("processor", "budget"), [("m7", 2_000), ("m4", 25_000)])
def test_the_stage_tracks_to_2_nm(processor, budget):
    error, distance, mean, most = run_example("stage", "--processor", processor)
    assert 1e-9 < error < 2e-9
    assert distance < 1e-15
    assert 100 < mean < most < budget


def test_floats_save_the_m4_most_of_its_work():
    error, _, _, most = run_example("stage", "--processor", "m4", "--single")
    assert error < 1.6e-9 + 1e-6 * 1.6e-3
    assert most < 5_000
