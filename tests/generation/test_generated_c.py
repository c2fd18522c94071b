"""The C is built as a user would build it, and called through its header's functions."""

import ctypes
import json
import os
import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import forerun
from forerun.generation.source import controller_sources
from forerun.plan import Change
from tests.generation.random_plans import random_plan
from tests.plants import experiment
from tests.support import require_program

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Werror"]
READY = sorted(path.stem for path in (Path(__file__).parents[2] / "configs").glob("*.toml"))
LAG = {"num": [1], "den": [0.2, 1]}


class Controller:
    def __init__(self, plan, folder, optimisation="-O0", single=()):
        for name, text in controller_sources(plan, single).items():
            (folder / name).write_text(text, "utf-8")
        command = [require_program("gcc"), *STRICT, optimisation, "-shared", "-fPIC"]
        subprocess.run([*command, "controller.c", "-o", "c.so", "-lm"], cwd=folder, check=True)
        self.library, self.inputs = ctypes.CDLL(str(folder / "c.so")), plan.inputs
        self.state = ctypes.create_string_buffer(b"\xff" * 2**20)
        self.library.forerun_init(self.state)
        header = (folder / "controller.h").read_text("utf-8")
        self.codes = {
            n.lower(): int(c) for n, c in re.findall(r"FORERUN_TRIP_(\w+) = (-\d+)", header)
        }

    def step(self, *y):
        u = (ctypes.c_double * self.inputs)()
        status = self.library.forerun_step(self.state, (ctypes.c_double * len(y))(*y), u)
        return status, list(u)


def assert_follows_the_simulation(plan, controller, wrap=lambda y: y):
    result = forerun.simulate(plan.punctual, intersample=False)
    signals = result.signals
    readings = np.hstack([wrap(signals.y), signals.measured])
    statuses, u = zip(*(controller.step(*y) for y in readings), strict=True)
    assert (np.abs(u - signals.u) <= 1e-12 * np.abs(signals.u).max(axis=0)).all()
    ending = controller.codes[result.stop_reason] if result.fault else 1
    has_a_last_tick_unrecorded = result.stop_reason == "completed" and not plan.limits.ramp_ticks
    assert statuses == (0,) * (len(u) - 1) + (0 if has_a_last_tick_unrecorded else ending,)
    for _ in range(2):
        assert controller.step(*readings[-1]) == (ending, list(plan.limits.safe_input))


@pytest.mark.parametrize("name", sorted(set(READY) - {"quadruple-tank"}))
def test_each_ready_experiment_gives_the_simulations_input(name, tmp_path):
    plan = forerun.design(name)
    assert_follows_the_simulation(plan, Controller(plan, tmp_path, "-O2"))


@pytest.mark.parametrize("seed", range(int(os.environ.get("FORERUN_RANDOM_PLANS", 56))))
def test_the_two_ticks_agree_on_random_plans(seed, tmp_path):
    plan = random_plan(seed)
    assert_follows_the_simulation(plan, Controller(plan, tmp_path))


def test_a_reading_that_wraps_is_followed(tmp_path):
    tables = {"feedback": {"kp": 3, "ki": 5}, "reference": {"kind": "move", "height": 9, "time": 1}}
    plan = forerun.design(experiment(LAG, **tables))
    plan = replace(plan, driver=replace(plan.driver, wraps=[2.0]))
    assert_follows_the_simulation(plan, Controller(plan, tmp_path), lambda y: y % 2)


@pytest.fixture
def holding(tmp_path):
    """u = 1 − 2y within ±4, with a safe input of 0.5 and a ramp of four ticks."""
    limits = {"input": [-4, 4], "safe_input": 0.5, "output": [-3, 3]}
    plan = forerun.design(experiment(LAG, feedback={"kp": 2}, limits=limits))
    reference = plan.reference.constant(np.array([0.5]))
    plan = replace(plan, reference=reference, limits=replace(plan.limits, ramp_ticks=4))
    return Controller(plan, tmp_path)


@pytest.mark.parametrize(
    ("reading", "trip"),
    [(np.nan, "non_finite_reading"), (-np.inf, "non_finite_reading"), (3.01, "output_range")],
)
def test_a_bad_reading_latches_the_safe_input(holding, reading, trip):
    assert [holding.step(y) for y in (0.0, -3.0)] == [(0, [1.0]), (0, [4.0])]
    assert holding.step(reading) == holding.step(0.0) == (holding.codes[trip], [0.5])
    holding.library.forerun_init(holding.state)
    assert holding.step(0.0) == (0, [1.0])


def test_a_stop_ramps_down(holding):
    assert holding.step(-0.75) == (0, [2.5])
    holding.library.forerun_stop(holding.state)
    assert [holding.step(0.0) for _ in range(4)] == [(0, [2]), (0, [1.5]), (0, [1]), (1, [0.5])]


@pytest.mark.parametrize(
    "name", ["*/ #error\n/* x", "a\\\nb??/", "**//**/", "Prüfstand µ \u202e", "push\n\nstatic x("]
)
def test_names_stay_inside_comments(name, tmp_path):
    def code(plan):
        return [re.sub(r"(?s)/\*.*?\*/", "", text) for text in controller_sources(plan).values()]

    plan = forerun.design(experiment(LAG, "eai"))
    labels = dict.fromkeys(["input_names", "output_names", "input_units", "output_units"], (name,))
    feedforwards = tuple(replace(each, name=name) for each in plan.feedforwards)
    named = replace(plan, name=name, feedforwards=feedforwards, **labels)
    assert code(named) == code(plan)
    assert Controller(named, tmp_path).step(0.0)[0] == 0


def test_it_calls_nothing_but_the_c_librarys_arithmetic_and_copies(tmp_path):
    forerun.generate("michalek-a", tmp_path)
    subprocess.run([require_program("gcc"), "-O2", "-c", "controller.c"], cwd=tmp_path, check=True)
    listed = subprocess.check_output(
        [require_program("nm"), "controller.o"], cwd=tmp_path, text=True
    )
    symbols = [line.split()[-2:] for line in listed.splitlines()]
    allowed = {"sin", "cos", "sincos", "exp", "memset", "memcpy", "memmove", "__stack_chk_fail"}
    assert {name for kind, name in symbols if kind == "U"} <= allowed
    assert not [name for kind, name in symbols if kind in "bBC"]


def test_arithmetic_that_would_remove_the_guards_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", f"{require_program('gcc')} -ffast-math")
    with pytest.raises(forerun.ForerunError, match="guards against NaN"):
        forerun.generate("zundert-2", tmp_path / "c")
    assert not (tmp_path / "c").exists()


@pytest.mark.parametrize(
    ("old", "new"), [("* error +", "* error * (1 + 1e-9) +"), (">= FORERUN_END", "> FORERUN_END")]
)
def test_the_check_finds_c_that_differs(old, new, tmp_path, monkeypatch):
    def damaged(plan):
        return {name: text.replace(old, new) for name, text in controller_sources(plan).items()}

    require_program("gcc")
    monkeypatch.setattr("forerun.workflow.commands.generate.controller_sources", damaged)
    with pytest.raises(forerun.ForerunError, match=r"At tick \d+ the C gave"):
        forerun.generate(experiment(LAG, feedback={"kp": 2}), tmp_path / "c")
    assert not (tmp_path / "c").exists()


def test_an_endless_run_is_checked_for_a_while_and_a_trip_is_told(tmp_path, monkeypatch):
    require_program("gcc")
    monkeypatch.setattr("forerun.generation.replay.MOST_TICKS", 500)
    endless = forerun.design(experiment(LAG, "eai", duration="forever"))
    replay = forerun.generate(endless, tmp_path / "a").replay
    assert (replay.ticks, replay.is_whole, replay.trip) == (500, False, None)
    replay = forerun.generate(
        replace(endless, changes=(Change(20, stop=True),)), tmp_path / "b"
    ).replay
    assert (replay.ticks, replay.is_whole) == (21 - endless.first_tick, True)
    tight = replace(endless.limits, output_range=[[-0.5], [0.5]])
    assert (
        forerun.generate(replace(endless, limits=tight), tmp_path / "c").replay.trip
        == "output_range"
    )


@pytest.mark.parametrize(
    ("name", "overrides", "named"),
    [
        ("quadruple-tank", {}, r"\[start\]"),
        ("stage", {"driver.queue": "4 ms"}, r"\[driver\] queue"),
    ],
)
def test_what_cannot_be_written_is_refused_by_name(name, overrides, named, tmp_path):
    with pytest.raises(forerun.InputError, match=named):
        forerun.generate(name, tmp_path / "c", overrides=overrides)
    assert not (tmp_path / "c").exists()


def test_a_law_is_refused_by_name():
    with pytest.raises(forerun.InputError, match=r"\[feedback.law\]"):
        controller_sources(replace(forerun.design(experiment(LAG)), law='{"file": "law.py"}'))


def test_no_file_is_replaced_unasked(tmp_path):
    (tmp_path / "controller.c").write_text("mine")
    with pytest.raises(forerun.InputError, match="--overwrite"):
        forerun.generate("zundert-2", tmp_path)
    assert not (tmp_path / "controller.h").exists()
    with pytest.raises(forerun.InputError, match="Name a folder"):
        forerun.generate("zundert-2", tmp_path / "controller.c", overwrite=True)
    assert (tmp_path / "controller.c").read_text() == "mine"
    forerun.generate("zundert-2", tmp_path, overwrite=True)
    assert "forerun_step" in (tmp_path / "controller.c").read_text()


def test_without_a_compiler_it_is_written_unchecked(tmp_path, monkeypatch):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    generated = forerun.generate("zundert-2", tmp_path / "c")
    assert generated.replay is generated.footprint is None
    assert all(file.exists() for file in generated.files)
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(forerun.InputError, match="no-such-cc"):
        forerun.generate("zundert-2", tmp_path / "d")


def test_the_command_reports_the_check_and_the_memory(cli):
    require_program("gcc")
    report = json.loads(cli("generate", "stage", "-o", "c", "--json").stdout)
    plan = forerun.design("stage")
    assert report["replay"]["ticks"] == plan.ticks + 1
    tape = plan.feedforwards[0].player.changes.samples.nbytes
    assert tape < report["footprint"]["flash"] < tape + 10_000
    assert 100 < report["footprint"]["ram"] < 2_000
