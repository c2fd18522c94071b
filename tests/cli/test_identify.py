import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io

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


@pytest.mark.parametrize("name", ["tclab_steps.csv", "instruments/tclab_steps.xlsx"])
def test_a_measured_heater_has_the_lag_and_delay_of_least_squares(cli, shared, name):
    found = cli.json("identify", shared / "data" / name, "--order", 1)
    figures = [found["steady_gain"], -1 / found["poles"][0][0], found["delay"]]
    assert figures == pytest.approx([0.361, 138, 14], rel=0.02)
    assert found["misfit"]["fit"] >= 0.96 and "uneven" in found["notes"][0]


def test_a_measured_heater_gets_no_resonance_and_no_unstable_zero(cli, shared):
    found = forerun.identify(shared / "data/tclab_steps.csv")
    assert not found.poles.imag.any() and (found.zeros.real < 0).all() and found.misfit.fit >= 0.96
    assert (
        "steady gain" in cli("identify", shared / "data/tclab_steps.csv", "--plot", "a.png").stdout
    )


def test_the_emps_axis_has_its_published_mass_and_friction(cli, shared):
    command = ("identify", shared / "data/DATA_EMPS.mat", "--u", "vir", "--y", "qm", "--friction")
    newtons_a_volt = scipy.io.loadmat(command[1])["gtau"].item()
    found = np.array(list(cli.json(*command)["rigid_body"].values())) * newtons_a_volt
    assert found == pytest.approx([95.1, 203.4, 20.4, -3.17], rel=0.02)
    printed = cli(*command, "--plot", "fit.png").stdout
    table = tomllib.loads(printed[printed.index("[feedforward]") : printed.index("Wrote")])
    assert table["feedforward"]["acceleration"] * newtons_a_volt == pytest.approx(found[0], 1e-5)


def test_an_excited_pendulum_is_said_to_be_unstable():
    excitation = {"kind": "multisine", "band": [0.2, 30], "amplitude": 1, "lines": 40}
    quiet = {"reference": None, "loop.duration": 40, "driver.output_step": 0.003068}
    run = forerun.simulate("furuta-pendulum", overrides=quiet | {"excitation": excitation})
    assert "Give --unstable" in forerun.identify(run, y=2, order=3).notes[0]
    found = forerun.identify(run, y=2, unstable=True)
    fastest = np.linalg.eigvals(run.plan.experiment["plant"]["A"]).real.max()
    assert found.poles.real.max() == pytest.approx(fastest, rel=0.01)
    assert (found.zeros.real <= 0).all()
