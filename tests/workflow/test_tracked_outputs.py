"""Outputs that are measured and not tracked."""

import control
import numpy as np
import pytest

import forerun
from forerun.errors import InputError
from forerun.offline_design.transfer import error_responses
from forerun.workflow.experiments.loading import load_tables
from forerun.workflow.planning.hazards import guards_off
from tests.plants import experiment

# Two masses on a spring. The outputs are the spring's stretch in mm, and the second's position.
A = np.array([[0, 1, 0, 0], [-400, -3, 400, 1], [0, 0, 0, 1], [400, 1, -400, -1]], dtype=float)
B, C = np.eye(4)[:, [1]], np.array([[1e3, 0, -1e3, 0], [0, 0, 1, 0]])
BOTH = {"A": A, "B": B, "C": C, "tracked": [2]}
ALONE = {"A": A, "B": B, "C": C[1:]}
PD = {"kp": 20, "kd": 6, "derivative_filter": 0.02}
# The same, and the stretch is fed back too.
DAMPED = {"kp": [0.01, 20], "kd": [0.004, 6], "derivative_filter": 0.02}
MOVE = {"kind": "move", "height": 1.0, "time": 0.8, "degree": 11, "start": 0.2}


def run(plant, method, feedback=PD, **tables):
    return forerun.simulate(
        experiment(plant, method, feedback=feedback, **{"reference": MOVE} | tables)
    )


@pytest.mark.parametrize(
    "keys",
    [
        *({"method": m} for m in ("none", "zpetc", "zme", "eai", "multirate", "norm-optimal")),
        *({"method": m} for m in ("stable-inversion", "truncated-series")),
        *({"method": m, "inversion": "closed-loop"} for m in ("nzi", "cai")),
    ],
    ids=str,
)
def test_an_output_that_nothing_reads_changes_nothing(keys):
    both, alone = (run(plant, "", feedforward=keys) for plant in (BOTH, ALONE))
    assert both.signals.u == pytest.approx(alone.signals.u, abs=1e-7 * alone.peak_input)
    assert not both.signals.r[:, 0].any()
    assert np.abs(both.signals.y[:, 0]).max() > 1
    for key in ("max_error", "rms_error", "max_intersample_error", "settled_rms_error"):
        found, wanted = (each.plan.findings["predicted"][key] for each in (both, alone))
        assert found == pytest.approx(wanted, rel=1e-4, abs=1e-10)


def test_an_online_reference_is_for_the_tracked_outputs():
    steps = {"kind": "steps", "times": [0.1], "levels": [1], "online": True, "filter_time": 0.8}
    both, alone = (run(plant, "eai", reference=steps).signals for plant in (BOTH, ALONE))
    assert both.r[:, 1] == pytest.approx(alone.r[:, 0])
    assert both.u == pytest.approx(alone.u, abs=1e-6)


@pytest.mark.parametrize("delay", [0, 0.02])
@pytest.mark.parametrize("error", ["reference", "nominal"])
def test_feedback_on_an_untracked_output_does_not_fight_an_exact_feedforward(error, delay):
    plant = BOTH | {"delay": delay}
    signals = run(plant, "discrete-inversion", DAMPED | {"error": error}).signals
    assert np.abs(signals.y[:, 0]).max() > 10
    assert np.abs(signals.u_fb).max() < 1e-7
    assert np.abs(signals.error[:, 1]).max() < 1e-9


def test_without_a_feedforward_an_untracked_output_is_steered_to_rest():
    signals, s = run(BOTH, "none", DAMPED).signals, control.tf("s")
    pids = [
        (kp + kd * s / (0.02 * s + 1)).sample(0.01, "tustin") for kp, kd in [(0.01, 0.004), (20, 6)]
    ]
    controller = control.ss([], [], [], [[1, 1]], 0.01) * control.append(*map(control.ss, pids))
    loop = control.feedback(control.ss(A, B, C, 0).sample(0.01) * controller, np.eye(2))
    assert signals.y == pytest.approx(control.forced_response(loop, U=signals.r.T).y.T, abs=1e-8)


@pytest.mark.parametrize("method", ["none", "cai", "npzi"])
def test_the_error_transfer_function_is_the_simulated_one(method):
    sine = {"kind": "sines", "amplitudes": [1], "omegas": [2 * np.pi]}
    result = run(BOTH, method, DAMPED, reference=sine, loop={"period": 0.01, "duration": 30})
    late = result.signals[-100:]
    r, e = (np.fft.rfft(each[:, 1])[1] for each in (late.r, late.error))
    assert error_responses(result.plan, [2 * np.pi]).error == pytest.approx(e / r, rel=1e-5)


def test_an_untracked_output_has_its_range_but_no_following_error():
    assert not run(BOTH, "multirate", limits={"following_error": 0.01}).fault
    assert run(BOTH, "multirate", limits={"following_error": [1, 0.01]}).fault
    tripped = run(BOTH, "multirate", limits={"output": [[-5, 5], [-2, 2]]})
    assert tripped.stop_reason == "output_range"
    assert tripped.message.startswith("Output 1 ")


def test_hardware_checks_the_start_of_tracked_outputs_only():
    driver = {"kind": "serial", "port": "unopened"}
    limits = {"input": [-500, 500], "following_error": 1}
    plan = forerun.design(experiment(BOTH, feedback=PD, limits=limits, driver=driver))
    assert plan.limits.start_error.tolist() == [np.inf, 0.1]
    assert not guards_off(plan).keys() & {"start_error", "following_error"}


def test_a_state_that_only_an_untracked_output_shows_is_not_inverted():
    speed = {"plant.tracked": [2], "feedback": None, "limits": None, "reference.height": 5}
    result = forerun.simulate(
        "cascaded-servo", overrides=speed | {"feedforward.method": "multirate"}
    )
    assert result.max_error < 1e-12
    assert result.signals.u[-1, 0] == pytest.approx(5 * 10.05 / 239.2)


def test_learning_lowers_the_tracked_error_under_feedback_on_both():
    heavier = {"plant": {"A": A, "B": 0.8 * B, "C": C}}
    tables = experiment(BOTH, "multirate", reference=MOVE, feedback=DAMPED, driver=heavier)
    learning = forerun.learn(tables, trials=5)
    assert learning.improvement > 30
    assert forerun.simulate(learning.experiment).max_error == pytest.approx(
        learning.best.max_error, rel=1e-3
    )


def test_tuning_closes_the_loop_on_the_tracked_output():
    tuning = forerun.tune("cascaded-servo", "tuned.toml", bandwidth=10, cascade=False)
    assert "cascade" not in load_tables("tuned.toml")["feedback"]
    margins = forerun.design("tuned.toml").findings["margins"]
    assert margins["phase_margin_deg"] == pytest.approx(tuning.margins.phase_margin_deg)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"reference": MOVE | {"height": [0, 1]}}, "of the tracked outputs.*2 values for 1"),
        ({"feedback": {"kp": [1, 2, 3]}}, "3 values for 2 outputs, of which 1 follow"),
        ({"plant": BOTH | {"B": np.hstack([B, B])}, "feedback": DAMPED}, "needs mixing"),
    ],
)
def test_what_does_not_fit_is_refused(tables, message):
    with pytest.raises(InputError, match=message):
        forerun.design(experiment(BOTH) | tables)
