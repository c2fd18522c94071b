"""FMPy reads the FMU, and closes the loop around python-control's model of the plant."""

import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path

import control
import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import forerun
from tests.generation.test_generated_c import STRICT
from tests.plants import experiment
from tests.support import require_program

PLANT = {"num": [-1, 10], "den": [0.1, 1.1, 11, 10]}
LOOP = {"feedback": {"kp": 0.3, "ki": 0.5}, "limits": {"output": [-5, 5], "safe_input": 0.25}}


class Exported:
    def __init__(self, plan, folder, start=0.0):
        require_program("gcc")
        (self.file,) = forerun.generate(plan, folder / "my loop.fmu").files
        unpacked = fmpy.extract(self.file, folder / "unpacked")
        description = fmpy.read_model_description(unpacked)
        self.references = {v.name: v.valueReference for v in description.modelVariables}
        self.fmu, self.time = fmpy.instantiate_fmu(unpacked, description), start
        self.fmu.setupExperiment(startTime=start)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def step(self, seconds, y):
        self.fmu.setReal([self.references["y1"]], [y])
        self.fmu.doStep(self.time, seconds)
        self.time += seconds
        return self.fmu.getReal([self.references["u1"]])[0]

    @property
    def status(self):
        return self.fmu.getInteger([self.references["status"]])[0]


@pytest.fixture(scope="module")
def plan():
    return forerun.design(experiment(PLANT, "multirate", **LOOP))


@pytest.mark.parametrize(("steps_per_tick", "start"), [(1, 0.0), (3, -7.3)])
def test_it_closes_the_loop_as_the_simulation_does(plan, steps_per_tick, start, tmp_path):
    exported, signals = Exported(plan, tmp_path, start), forerun.simulate(plan).signals
    step = plan.period / steps_per_tick
    plant = control.c2d(control.ss(control.tf(PLANT["num"], PLANT["den"])), step)
    x, outputs = np.zeros(3), []
    for _ in range(plan.ticks * steps_per_tick):
        outputs.append((plant.C @ x)[0])
        x = plant.A @ x + plant.B[:, 0] * exported.step(step, outputs[-1])
    assert outputs[::steps_per_tick] == pytest.approx(signals.y[:, 0], abs=1e-10)
    assert outputs[-1] == pytest.approx(1, abs=1e-4)
    assert exported.fmu.getReal([exported.references["r1"]]) == [1.0]
    assert (exported.status, exported.step(step, 1.0), exported.status) == (0, 0.25, 1)


@pytest.mark.parametrize("name", ["stage", "gantry", "heater"])
def test_it_is_valid_and_fmpy_simulates_it(name, tmp_path):
    require_program("gcc")
    plan = replace(forerun.design(name), name='<"&\x01*/')
    (file,) = forerun.generate(plan, tmp_path / "2 ü.fmu").files
    assert validate_fmu(str(file)) == []
    result = fmpy.simulate_fmu(file, stop_time=20 * plan.period, output_interval=plan.period)
    assert {f"u{i + 1}" for i in range(plan.inputs)} <= set(result.dtype.names)
    assert result["r1"][1:] == pytest.approx(forerun.simulate(plan).signals.r[:20, 0])


def test_a_step_over_a_tick_is_refused(plan, tmp_path):
    exported = Exported(plan, tmp_path)
    exported.step(0.7 * plan.period, 0.0)
    with pytest.raises(FMICallException):
        exported.step(0.7 * plan.period, 0.0)


def test_a_trip_shows_and_a_saved_state_undoes_it(plan, tmp_path):
    exported = Exported(plan, tmp_path)
    exported.step(plan.period, 0.0)
    saved, first = exported.fmu.getFMUstate(), exported.step(plan.period, 0.1)
    assert (exported.step(plan.period, 6.0), exported.status) == (0.25, -10)
    exported.fmu.setFMUstate(saved)
    exported.time = plan.period
    assert (exported.step(plan.period, 0.1), exported.status) == (first, 0)
    exported.fmu.freeFMUstate(saved)


def test_without_a_compiler_it_has_sources_that_build_clean(plan, tmp_path, monkeypatch):
    with monkeypatch.context() as bare:
        bare.delenv("CC", raising=False)
        bare.setenv("PATH", str(tmp_path))
        (file,) = forerun.generate(plan, tmp_path / "loop.fmu").files
    with zipfile.ZipFile(file) as archive:
        assert not [name for name in archive.namelist() if name.startswith("binaries")]
        archive.extractall(tmp_path)
    headers = Path(fmpy.__file__).parent / "c-code"
    command = [require_program("gcc"), *STRICT, "-isystem", headers, "-c", "sources/fmu.c"]
    subprocess.run(command, cwd=tmp_path, check=True)
    with pytest.raises(forerun.InputError, match="--overwrite"):
        forerun.generate(plan, file)
