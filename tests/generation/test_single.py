"""--single: float where a trial on the double shows that it does no harm."""

import ctypes
import subprocess

import control
import numpy as np
import pytest

import forerun
from forerun.generation.source import PARTS
from tests.generation.random_plans import random_plan
from tests.generation.test_generated_c import LAG, Controller
from tests.plants import experiment
from tests.support import require_program


@pytest.mark.parametrize("seed", range(12))
def test_any_parts_in_float_build_clean_and_stay_near(seed, tmp_path):
    plan, rng = random_plan(seed), np.random.default_rng(seed)
    controller = Controller(plan, tmp_path, single=[part for part in PARTS if rng.random() < 0.7])
    signals = forerun.simulate(plan, intersample=False).signals[:20]
    u = np.array([controller.step(*y)[1] for y in np.hstack([signals.y, signals.measured])])
    assert u == pytest.approx(signals.u, abs=1e-4 * np.abs(signals.u).max())


def test_the_reported_error_is_that_of_the_code_written(tmp_path):
    plan = forerun.design(experiment(LAG, "multirate", feedback={"kp": 2, "ki": 5}))
    single = forerun.generate(plan, tmp_path, single=True).single
    assert {"feedback", "feedforward"} <= set(single.parts)
    command = [require_program("gcc"), "-shared", "-fPIC", "controller.c", "-o", "c.so", "-lm"]
    subprocess.run(command, cwd=tmp_path, check=True)
    library, state = ctypes.CDLL(str(tmp_path / "c.so")), ctypes.create_string_buffer(2**16)
    plant = control.c2d(control.ss(control.tf(LAG["num"], LAG["den"])), plan.period)
    library.forerun_init(state)
    x, errors, u = np.zeros(1), [], ctypes.c_double()
    for r in forerun.simulate(plan).signals.r[:, 0]:
        errors.append(r - (y := (plant.C @ x)[0]))
        library.forerun_step(state, ctypes.byref(ctypes.c_double(y)), ctypes.byref(u))
        x = plant.A @ x + plant.B[:, 0] * u.value
    assert single.double_error[0] < 1e-12 < single.error[0] < 1e-6
    assert single.error[0] == pytest.approx(np.abs(errors).max(), rel=1e-6)


def test_feedback_that_a_float_would_spoil_stays_double_though_it_is_idle(tmp_path):
    require_program("gcc")
    # In float, this filter's poles at 1 − 1e-4 move by more than their distance from 1.
    feedback = {"kp": 0.5, "error": "nominal", "filters": [{"kind": "low-pass", "frequency": 0.02}]}
    slow = {"kind": "sines", "amplitudes": [1], "frequencies": [0.02], "smoothing": 5}
    tables = experiment(LAG, "eai", 0.001, 10, feedback=feedback, reference=slow)
    assert "feedback" in forerun.generate(tables, tmp_path, single=True).single.kept_double


def test_a_reference_whose_terms_cancel_stays_double(tmp_path):
    require_program("gcc")
    terms = [{"polynomial": [1e4], "rate": -1}, {"polynomial": [-1e4], "rate": -1.0001}]
    reference, feedback = {"kind": "terms", "terms": terms}, {"kp": 2}
    tables = experiment(LAG, "discrete-inversion", reference=reference, feedback=feedback)
    single = forerun.generate(tables, tmp_path, single=True).single
    assert "reference" in single.kept_double
    assert single.error[0] < 1e-6


def test_it_needs_a_compiler(tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(forerun.InputError, match="--single needs a C compiler"):
        forerun.generate("zundert-2", tmp_path / "c", single=True)
