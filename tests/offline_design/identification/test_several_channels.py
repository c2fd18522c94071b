"""One model of several inputs and outputs."""

from pathlib import Path

import control
import numpy as np
import pytest
import scipy.optimize

import forerun
from forerun import InputError, identify
from forerun.files.models import read_model
from tests.offline_design.identification.plants import white

STEPS = np.repeat(
    [[0.0, 0], [1, 0], [1, 2], [-1, 2], [-1, 0], [2, -1], [0, 1], [1, -1]], 150, axis=0
)
# Two masses on springs, whose modes show in both outputs.
MASSES = control.ss(
    [[0, 1, 0, 0], [-0.02, -0.02, 0.01, 0], [0, 0, 0, 1], [0.02, 0, -0.04, -0.03]],
    [[0, 0], [0.01, 0], [0, 0], [0, 0.02]],
    [[1, 0, 0, 0], [0, 0, 1, 0]],
    0,
)


def answer(system, u, noise):
    y = control.forced_response(control.c2d(system, 1), U=u.T, squeeze=False).outputs.T
    return y + noise * white(y.size).reshape(y.shape)


def largest_error(found, system, omegas):
    own = found.plant.system
    model, true = control.ss(own.a, own.b, own.c, own.d)(1j * omegas), system(1j * omegas)
    return (np.abs(model * np.exp(-1j * omegas * found.delay) - true) / np.abs(true).max()).max()


def test_a_mode_that_both_outputs_show_is_kept_once():
    found = identify((STEPS, answer(MASSES, STEPS, 0.003)), period=1)
    assert len(found.poles) == 4
    assert largest_error(found, MASSES, np.geomspace(0.01, 0.5, 50)) < 0.005
    assert (
        np.abs(found.steady_gain - MASSES.dcgain()) < 4 * np.array(found.steady_gain_deviation)
    ).all()


def test_two_sensors_of_one_input_share_its_integrator():
    servo = control.ss([[0, 1], [0, -0.05]], [[0], [0.002]], np.eye(2), 0)
    found = identify((STEPS[:, 0], answer(servo, STEPS[:, :1], 1e-4)), period=1)
    assert found.poles == pytest.approx([-0.05, 0], rel=0.01)


@pytest.mark.parametrize("kind", ["prbs", "multisine", "chirp"])
def test_both_inputs_are_excited_in_one_run(kind):
    plant = {"num": [[[1], [2]], [[-1], [3]]], "den": [[[0.5, 1], [1, 1]], [[0.2, 1], [0.2, 1]]]}
    excitation = {"kind": kind, "band": [0.1, 5], "amplitude": [1, 2], "input": [1, 2]}
    tables = {"loop": {"period": 0.02, "duration": 90}, "plant": plant, "excitation": excitation}
    run = forerun.simulate(tables | {"driver": {"output_noise": 0.003}})
    assert np.abs(run.signals.u).max(axis=0) == pytest.approx([1, 2])
    found = identify(run, "model.json")
    assert found.poles == pytest.approx([-5, -2, -1], rel=0.02)
    assert np.array(found.steady_gain) == pytest.approx(np.array([[1, 2], [-1, 3]]), rel=0.01)
    assert read_model(Path("model.json")).system.a.tolist() == found.as_dict()["state_space"]["A"]
    if kind == "prbs":
        assert identify(run, u=2, y=1).steady_gain == pytest.approx(2, rel=0.01)


def test_inputs_that_move_together_are_refused():
    with pytest.raises(InputError, match="move together"):
        identify((STEPS[:, [0, 0]] * [1, 2], answer(MASSES, STEPS, 0.003)))
    with pytest.raises(InputError, match="only in time"):
        identify((STEPS, answer(MASSES, STEPS, 0.003)), domain="frequency")


def test_two_measured_heaters_are_fitted_as_well_as_by_an_output_error_fit(cli, shared):
    path = shared / "data/tclab_mimo.txt"
    t, *signals = np.loadtxt(path, delimiter=",", skiprows=1).T
    u, y = np.array(signals[:2]), np.array(signals[2:])
    since, steps = (t[:, None] - t).clip(0), np.diff(u, prepend=0)

    def missed(p, output):
        """Two lags from either heater, with their gains, and the room; at the true time stamps."""
        shape = 1 - (p[2] * np.exp(-since / p[2]) - p[3] * np.exp(-since / p[3])) / (p[2] - p[3])
        return shape @ (p[:2] @ steps) + p[4] - output

    peers = [
        scipy.optimize.least_squares(
            missed, [0.3, 0.3, 150, 20, 20], bounds=([-1, -1, 1, 1, 0], 1e4), args=(each,)
        )
        for each in y
    ]
    named = ("--u", "Heater 1,Heater 2", "--y", 4, "--y", 5)
    found = cli.json("identify", path, *named, "--plot", "fit.png")
    model = control.ss(*found["state_space"].values())
    grid = np.arange(0, t[-1] + 1, 0.1)
    late = u[:, (np.searchsorted(t, grid - found["delay"], "right") - 1).clip(0)] * (
        grid >= found["delay"]
    )
    simulated = control.forced_response(model, grid, late).outputs
    for index, peer in enumerate(peers):
        own = np.interp(t, grid, simulated[index]) + found["operating_point"]["output"][index]
        assert np.linalg.norm(own - y[index]) < 1.05 * np.linalg.norm(peer.fun)
    assert found["steady_gain"][0] == pytest.approx(peers[0].x[:2], abs=0.03)
    assert found["misfit"]["fit"] > 0.96
    assert cli.json("identify", path)["poles"] == found["poles"]
