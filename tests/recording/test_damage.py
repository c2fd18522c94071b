"""A damaged plan is refused when it is opened, since the loop checks no bounds."""

import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import forerun
from forerun.recording.plan_store import load_plan


@pytest.fixture
def plan():
    forerun.design("stage", "plan.h5")
    return Path("plan.h5")


@pytest.mark.parametrize(
    ("group", "name", "value", "words"),
    [
        ("plan", "first_tick", 1.5, "first_tick is of the wrong type"),
        ("plan", "first_tick", -(2**60), "tick is out of range"),
        ("plan", "period", 1e-300, "period is out of range"),
        ("plan", "name", 3, "name is of the wrong type"),
        ("plan", "colour", "red", "does not belong"),
        ("plan/shaper", "type", "Driver", "shaper is of the wrong type"),
        ("plan/limits", "ramp_ticks", -1, "negative"),
        ("plan/limits", "supervisor_timeout", np.nan, "NaN"),
        ("plan/double", "actuator_bandwidth", -1.0, "bandwidth is out of range"),
        ("plan/double/plant", "delay", 1e9, "delay is out of range"),
        ("plan/feedback/nominal", "delay_ticks", 2**40, "delay is out of range"),
        ("plan/feedforwards/0/player", "offset", 2**62, "tick is out of range"),
    ],
)
def test_an_impossible_attribute_is_refused(plan, group, name, value, words):
    with h5py.File(plan, "r+") as file:
        file[group].attrs[name] = value
    with pytest.raises(forerun.InputError, match=rf"plan\.h5: it is damaged: .*{words}"):
        load_plan(plan)


@pytest.mark.parametrize(
    ("name", "dataset", "words"),
    [
        ("limits/input_range", {"data": [[np.nan], [np.nan]]}, "NaN"),
        ("feedback/gains", {"data": np.full((3, 1), np.inf)}, "infinity"),
        ("reference/scales", {"data": [0.0]}, "scales is out of range"),
        ("shaper/measured", {"data": [-0.5]}, "wrong type"),
        ("feedback/sections", {"shape": (10**8, 5), "dtype": float}, "larger than the file"),
        ("experiment_json", {"data": '{"driver": 1}'}, "not an experiment"),
    ],
)
def test_an_impossible_array_is_refused(plan, name, dataset, words):
    with h5py.File(plan, "r+") as file:
        del file["plan"][name]
        file["plan"].create_dataset(name, **dataset)
    with pytest.raises(forerun.InputError, match=rf"plan\.h5: it is damaged: .*{words}"):
        load_plan(plan)


def test_zeroed_text_does_not_hang_the_reader(plan):
    data = bytearray(plan.read_bytes())
    first_string = data.index(b"GCOL") + 16
    data[first_string : first_string + 16] = bytes(16)
    plan.write_bytes(data)
    # In a child, because nothing interrupts HDF5's own loop.
    code = "import forerun; forerun.design('plan.h5')"
    child = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=120, check=False
    )
    assert "InputError: plan.h5: it is damaged" in child.stderr
