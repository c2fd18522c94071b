"""Fitted models and gains, tapes that know their reference, and several axes."""

from pathlib import Path

import numpy as np
import pytest

import forerun
from forerun import InputError, learn
from tests.plants import experiment

AXIS = {
    "loop": {"period": "0.5 ms", "duration": "0.6 s"},
    "plant": {
        "modes": [{"frequency": 0, "gain": 0.1}, {"frequency": 60, "damping": 0.03, "gain": -0.1}]
    },
    "reference": {"kind": "move", "height": 0.05, "time": "0.3 s", "degree": 9},
    "feedforward": {"method": "cai", "fold": True},
    "feedback": {"kp": 8000, "ki": 40000, "kd": 400, "derivative_filter": 0.004},
    "limits": {"input": [-200, 200]},
    "driver": {
        "plant": {
            "modes": [
                {"frequency": 0, "gain": 0.095},
                {"frequency": 58, "damping": 0.03, "gain": -0.095},
            ]
        },
        "friction": 2,
        "output_step": 1e-7,
    },
}
PIEZO = {
    "loop": {"rate": "20 kHz", "duration": "0.5 s"},
    "plant": {"modes": [{"frequency": 720, "damping": 0.02, "gain": 2.0465e7}], "delay": "100 us"},
    "reference": {
        "kind": "samples",
        "values": [0, 5, 0, -5],
        "interval": "12.5 ms",
        "repeat": True,
    },
    "feedforward": {"method": "zpetc"},
    "feedback": {"ki": 60},
    "driver": {
        "plant": {"modes": [{"frequency": 700, "damping": 0.02, "gain": 2.0e7}], "delay": "100 us"},
        "output_noise": 0.002,
    },
}
# A position loop around a velocity loop, with a limit on the velocity.
LAW = """
def law(t, r, y, u_ff, u_fb, p, s):
    s[1] += 0.2 * ((y[0] - s[0]) / 1e-3 - s[1])
    e = min(30.0, max(-30.0, 20 * (r[0] - y[0]) + (r[0] - s[2]) / 1e-3)) - s[1]
    s[0], s[2] = y[0], r[0]
    s[3] += 1e-3 * e
    u_fb[0] = 0.3 * e + 3 * s[3]
"""


def error(source, **changes):
    overrides = {key.replace("_", ".", 1): value for key, value in changes.items()}
    return forerun.simulate(source, overrides=overrides).max_error


def notes(source, **changes):
    overrides = {key.replace("_", ".", 1): value for key, value in changes.items()}
    return " ".join(forerun.design(source, overrides=overrides).findings["notes"])


def test_a_refitted_stage_is_a_thousand_times_better_on_a_move_that_never_ran(cli):
    found = cli.json("learn", "stage-learn", "--fit", "model", "--trials", 3)
    other = {"reference_height": -2.5e-3, "reference_time": 0.03}
    assert error(found["experiment"], **other) < error("stage-learn", **other) / 1000
    assert (found["fit"], found["tape"]) == ("model", None)
    # The double's first resonance.
    assert np.complex128(found["fitted"]["plant.poles"][2]) == pytest.approx(
        -5.5011 + 193.277j, abs=0.01
    )


def test_noise_at_the_input_does_not_lead_the_refit_astray():
    found = learn("stage-realistic", fit="model", trials=3)
    other = {"reference_height": -2.5e-3, "reference_time": 0.03}
    assert error(found.experiment, **other) < error("stage-realistic", **other) / 8


@pytest.mark.parametrize(
    ("plant", "true", "feedback"),
    [
        pytest.param(
            {"num": [0.9], "den": [1.75, 1], "delay": 0.15},
            {"num": [1.1], "den": [1.4, 1], "delay": 0.22},
            {"kp": 2, "ki": 1},
            id="delay",
        ),
        pytest.param(
            {"num": [0.1, -0.2], "den": [1, -0.9, 0], "dt": 0.01},
            {"num": [0.1, -0.21], "den": [1, -0.88, 0], "dt": 0.01},
            {},
            id="discrete",
        ),
        pytest.param(
            {"num": [1], "den": [1, 0, 0]},
            {"num": [1.1], "den": [1, 0.3, 0]},
            {"kp": 100, "kd": 15},
            id="a mass that drags",
        ),
        pytest.param(
            {"num": [1], "den": [1, -1]}, {"num": [0.9], "den": [1, -1.2]}, {"kp": 8}, id="unstable"
        ),
    ],
)
def test_one_trial_gives_the_true_model(plant, true, feedback):
    tables = experiment(plant, "zpetc", feedback=feedback, driver={"plant": true})
    found = learn(tables, fit="model", trials=1)
    assert np.sort(found.fitted["plant.poles"]) == pytest.approx(
        np.sort(np.roots(true["den"])), abs=1e-4
    )
    assert found.fitted["plant.delay"] == pytest.approx(true.get("delay", 0), abs=1e-5)


def test_a_double_without_a_model_of_its_own_keeps_the_old_one():
    tables = experiment({"num": [2], "den": [1, 3, 2]}, "multirate", driver={"input_gain": 1.2})
    found = learn(tables, fit="model", trials=2)
    assert found.fitted["plant.gain"] == pytest.approx(2.4, rel=1e-4)
    assert error(found.experiment, reference_height=-3) < 1e-4


def test_a_pendulum_that_starts_tilted_is_refitted():
    found = learn("furuta-pendulum", fit="model", trials=2, overrides={"driver.input_gain": 1.05})
    assert found.stop_reason == "completed"
    assert error(found.experiment, driver_initial_state=[0, 0, 0, 0]) < 1e-5


def test_fitted_gains_carry_over_to_a_shorter_and_a_reversed_move():
    found = learn(AXIS, fit="gains")
    gains = [found.fitted[f"feedforward.{key}"] for key in ("acceleration", "friction", "offset")]
    assert gains == pytest.approx([1 / 0.095, 2, 0], rel=0.002)
    assert max(error(found.experiment, reference_height=h) for h in (0.03, -0.03)) < 3e-6
    assert "one way only" in found.notes[0]


def test_a_move_there_and_back_tells_a_weight_from_friction():
    moves = [{"to": height, "time": 0.3, "dwell": 0.02} for height in (0.05, 0.0)]
    changes = {"reference": {"kind": "sequence", "degree": 9, "moves": moves}, "loop.duration": 0.8}
    changes["driver.plant.operating_point.input"] = 5
    found = learn(AXIS, fit="gains", overrides=changes)
    gains = [found.fitted[f"feedforward.{key}"] for key in ("acceleration", "friction", "offset")]
    assert gains == pytest.approx([1 / 0.095, 2, 5], rel=0.03) and not found.notes


def test_a_fit_resumes_to_what_one_go_gives():
    for fit in ("gains", "model"):
        whole = learn(AXIS, f"whole-{fit}", fit=fit, trials=3)
        learn(AXIS, fit, fit=fit, trials=2)
        assert learn(AXIS, fit, fit=fit, trials=3, resume=True).fitted == whole.fitted
    with pytest.raises(InputError, match="differs in fit"):
        learn(AXIS, "gains", resume=True)


def test_a_fit_that_cannot_be_made_is_refused():
    with pytest.raises(InputError, match='Did you mean "gains"'):
        learn(AXIS, fit="gain")
    with pytest.raises(InputError, match="uses no model"):
        learn(AXIS, fit="model", overrides={"feedforward.method": "none"})
    assert not list(Path().iterdir())


def test_a_tape_warns_of_another_reference():
    found = learn(AXIS, trials=2)
    assert not notes(found.experiment) and not notes(found.experiment, loop_duration=2)
    assert "another reference, which was 0.05" in notes(found.experiment, reference_height=0.03)
    assert "another reference" in notes(found.experiment, reference_time=0.301)
    Path(found.folder, "tape.reference.json").write_text("[1]")
    with pytest.raises(InputError, match="Remove it to play"):
        forerun.design(found.experiment)


def test_a_tape_warns_of_moves_after_its_end():
    moves = [{"to": height, "time": 0.3, "dwell": 2} for height in (0.05, 0.0)]
    found = learn(AXIS | {"reference": {"kind": "sequence", "degree": 9, "moves": moves}}, trials=2)
    assert "moves on after that" in notes(found.experiment, loop_duration=3)


@pytest.mark.parametrize(
    "reference",
    [
        PIEZO["reference"],
        {"kind": "sines", "amplitudes": [3, 1], "frequencies": [20, 30], "smoothing": 0.02},
    ],
)
def test_a_scan_keeps_its_learned_error_for_100_cycles(reference):
    found = learn(PIEZO | {"reference": reference}, cutoff=500, trials=5)
    signals = forerun.simulate(found.experiment, overrides={"loop.duration": 10}).signals
    errors = np.abs(signals.error[signals.t >= 0, 0]).reshape(20, -1).max(axis=1)
    assert errors[0] <= found.best.max_error < found.trials[0].max_error / 5
    assert errors.max() < 1.25 * found.best.max_error


def test_a_law_is_learned_under_and_named():
    Path("law.py").write_text(LAW)
    plant, law = {"num": [23.8], "den": [0.0995, 1, 0]}, {"file": "law.py", "states": 4}
    move = {"kind": "move", "height": 3, "time": 0.4, "degree": 5}
    tables = {"loop": {"period": 1e-3, "duration": 1}, "plant": plant, "reference": move}
    tables |= {
        "feedforward": {"method": "cai"},
        "feedback": {"law": law},
        "driver": {"input_gain": 1.1},
    }
    found = learn(tables, trials=4)
    assert found.improvement > 100 and "law" in found.notes[0]


@pytest.mark.parametrize("name", ["cascaded-servo", "furuta-pendulum"])
def test_a_cascade_and_an_imported_controller_are_in_the_learnings_model(name):
    keys = {
        "driver.input_gain": 1.03,
        "feedforward.method": "multirate",
        "driver.initial_state": None,
    }
    errors = [trial.max_error for trial in learn(name, trials=2, overrides=keys, cutoff=50).trials]
    assert errors[1] < errors[0] / 15


@pytest.mark.parametrize("fit", ["tape", "gains"])
def test_both_axes_of_a_gantry_are_learned(fit):
    found = learn(
        "gantry", fit=fit, trials=4, cutoff=300, overrides={"driver.input_gain": [1.05, 0.93]}
    )
    first, last = ([each["max_error"] for each in found.trials[i].by_output] for i in (0, -1))
    assert (np.array(last) < np.array(first) / 200).all()
    assert error(found.experiment) < first[0] / 200


def test_coupled_integrators_with_an_unstable_zero_are_learned_without_drift():
    plant = {"num": [[[1], [6]], [[4], [1]]], "den": [[[1, 0], [1, 3, 0]], [[1, 2, 0], [1, 0]]]}
    feedback = {"kp": 0.2, "mixing": [[0, 1], [1, 0]]}
    tables = experiment(plant, "none", feedback=feedback, driver={"input_gain": [1.02, 0.98]})
    found = learn(tables, trials=5, overrides={"reference.height": [1, 0]})
    assert found.improvement > 1000
    assert error(found.experiment, loop_duration=30) < found.trials[0].max_error / 100


def test_the_quadruple_tank_goes_from_an_excitation_to_a_learned_move(cli):
    Path("excite.toml").write_text(
        'extends = "quadruple-tank"\nwithout = ["reference", "feedforward", "feedback", "start", '
        '"driver.initial_state"]\nloop.duration = 8000\ndriver.output_noise = 0.002\n[excitation]\n'
        'kind = "prbs"\nband = [0.001, 0.05]\namplitude = 0.15\ninput = [1, 2]\n'
    )
    cli("simulate", "excite.toml", "-o", "excited.h5")
    model = cli.json("identify", "excited.h5", "--order", 2, "-o", "tank.json")
    # Johansson (2000) has these gains, and an unstable zero at 0.013 rad/s.
    assert np.array(model["steady_gain"]) == pytest.approx(
        np.array([[1.5, 2.5], [2.5, 1.6]]), rel=0.06
    )
    assert max(model["zeros"]) == pytest.approx([0.013, 0], rel=0.05)

    Path("move.toml").write_text(
        'extends = "quadruple-tank"\nwithout = ["feedback", "plant.operating_point", "start", '
        '"driver.initial_state"]\n'
        'plant.file = "tank.json"\nfeedforward.preactuation = 700\nloop.duration = 1500\n'
    )
    tuned = cli.json("tune", "move.toml", "--bandwidth", 6e-4, "-o", "tuned.toml")
    assert tuned["margins"]["phase_margin_deg"] >= 40
    assert cli.json("design", "tuned.toml")["predicted"]["max_error"] < 1e-3
    learned = cli.json("learn", "tuned.toml", "--trials", 4)
    assert (
        learned["improvement"] > 10 and error(learned["experiment"]) == learned["max_error"] < 1e-3
    )
