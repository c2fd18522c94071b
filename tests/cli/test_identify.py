from pathlib import Path

import numpy as np
import pytest

import forerun
from forerun.files.models import read_uncertainty
from tests.offline_design.identification.plants import response


def test_the_measured_stage_is_fitted_with_no_starting_guess(cli, shared):
    path = shared / "data/stage_frf.csv"
    options = ["--frf", "f_hz,lm300_re,lm300_im", "--order", 8, "--zeros", 6, "--band", 1, 400]
    found = cli.json("identify", path, *options)
    table = np.genfromtxt(path, delimiter=",", names=True)
    table = table[(table["f_hz"] >= 1) & (table["f_hz"] <= 400)]
    zeros, poles = (np.array(found[key]) @ [1, 1j] for key in ("zeros", "poles"))
    model = response(zeros, poles, found["gain"], found["delay"], table["f_hz"])
    misfit = np.median(np.abs(model / (table["lm300_re"] + 1j * table["lm300_im"]) - 1))
    assert misfit <= 0.08
    assert found["misfit"]["median"] == pytest.approx(misfit)
    # The model of Ohnishi, Beauduin and Fujimoto, whose unstable zeros are 126 and 878 rad/s.
    assert np.sort(poles.imag)[-3:] == pytest.approx([191.364, 559.791, 1868.12], rel=0.02)
    assert zeros[zeros.real > 0] == pytest.approx([126, 878], rel=0.2)


def test_the_robot_arm_is_predicted_on_samples_that_were_held_out(cli, shared):
    path = shared / "data/daisy_robot_arm.csv"
    found = cli.json("identify", path, "--order", 6, "--zeros", 5, "--no-hold")
    assert found["validation"]["on"] == "the last 341 samples"
    assert found["validation"]["fit"] > 0.95


def test_a_recording_becomes_a_model_that_feedforward_is_designed_from(cli):
    forerun.simulate("stage-identify", "run.h5")
    command = ["identify", "run.h5", "--order", 8, "--zeros", 6, "-o", "model.json"]
    assert "30.47 Hz" in cli(*command, "--plot", "fit.png").stdout
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert read_uncertainty(Path("model.json"))[1].max() < 0.01
    assert "--overwrite" in cli(*command, status=2).stderr

    stage = forerun.design("stage").experiment
    double = {key: stage["plant"][key] for key in ("zeros", "poles", "gain")}
    tables = stage | {"plant": {"file": "model.json"}, "driver": {"plant": double}}
    # A part in ten thousand of the move's 1.6 mm.
    assert forerun.simulate(tables).max_error < 1.6e-7
