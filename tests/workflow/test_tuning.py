import tomllib
from pathlib import Path

import control
import numpy as np
import pytest

import forerun
from forerun.errors import DesignError, InputError
from forerun.workflow.commands.tune import tune
from forerun.workflow.experiments.loading import load_tables
from tests.plants import experiment, flexible, random_roots, zpk


def loop_of(plant, table, period, delay_ticks=0):
    """The sampled loop gain of a printed table, by python-control."""
    s = control.tf("s")
    pid = table["kp"] + table["ki"] / s
    if table["kd"]:
        pid += table["kd"] * s / (table["derivative_filter"] * s + 1)
    loop = control.c2d(control.ss(pid), period, "tustin")
    for notch in table["filters"]:
        w = 2 * np.pi * notch["frequency"]
        above, below = ([1, 2 * notch[f"{key}_damping"] * w, w * w] for key in ("zero", "pole"))
        warp = w if notch.get("prewarp") else None
        loop *= control.c2d(control.ss(control.tf(above, below)), period, "tustin", warp)
    if delay_ticks:
        loop *= control.ss(control.tf([1], [1] + [0] * delay_ticks, period))
    return loop * (plant if plant.dt else control.c2d(plant, period))


def figures(loop):
    """Crossover in Hz, phase margin, the lesser gain margin in dB, and peak sensitivity."""
    assert np.abs(control.feedback(loop).poles()).max() < 1
    angles = np.geomspace(1e-4, np.pi, 6000)
    gain = loop(np.exp(1j * angles))
    unity = np.flatnonzero(np.diff(np.abs(gain) > 1))
    real = [*np.flatnonzero(np.diff(gain.imag > 0)), -1]
    decibels = [abs(20 * np.log10(-gain[i].real)) for i in real if gain[i].real < 0]
    return (
        angles[unity[0] + 1] / (2 * np.pi * loop.dt),
        np.abs(np.degrees(np.angle(-gain[unity]))).min(),
        min(decibels, default=np.inf),
        1 / np.abs(1 + gain).min(),
    )


def stage():
    table = load_tables("stage")["plant"]
    zeros, poles = (np.array([complex(x) for x in table[key]]) / 200 for key in ("zeros", "poles"))
    slow = control.ss(control.zpk(zeros, poles, table["gain"] / 200**2))  # for its conditioning
    return control.ss(200 * slow.A, 200 * slow.B, slow.C, slow.D)


@pytest.mark.parametrize("flags", [[], ["--phase-margin", 37, "--gain-margin", 14]])
def test_the_printed_table_beats_the_papers_loop_on_the_stage(cli, flags):
    table = tomllib.loads(cli("tune", "stage", *flags).stdout)["feedback"]
    crossover, phase, gain, _ = figures(loop_of(stage(), table, 400e-6))
    assert crossover >= 2.8 and phase >= 37 and gain >= 14
    assert table["ki"] >= 255.2 and table["error"] == "nominal"
    assert table["filters"][0]["frequency"] == pytest.approx(30.47, abs=0.01)


@pytest.mark.parametrize(
    ("num", "den", "delay_ticks", "dt"),
    [
        pytest.param([-0.1864, 1], [0.0354, 0.0809, 1.0042], 0, 0, id="analog rig"),
        pytest.param([1], [1, -1], 3, 0, id="unstable"),
        pytest.param([1], [1, 0, -9], 1, 0, id="pendulum"),
        pytest.param([-2], [1, 1], 30, 0, id="negative gain and delay"),
        pytest.param([1], [1, 0, 0], 0, 0, id="mass"),
        pytest.param([1], [1, 0, 100], 0, 0, id="undamped"),
        pytest.param([1], [1, -0.4, 4], 0, 0, id="growing oscillation"),
        pytest.param([0.1, -0.15], [1, -0.9, 0], 0, 0.01, id="discrete"),
    ],
)
def test_margins_are_met_on_other_plants(num, den, delay_ticks, dt):
    plant = {"num": num, "den": den} | ({"dt": dt} if dt else {})
    driver = {"delay": 0.01 * delay_ticks}
    found = tune(experiment(plant, driver=driver), phase_margin=35, gain_margin=7)
    loop = loop_of(control.ss(control.tf(num, den, dt)), found.feedback, 0.01, delay_ticks)
    crossover, phase, gain, peak = figures(loop)
    assert phase >= 35 and gain >= 7 and found.feedback["ki"]
    assert crossover == pytest.approx(found.margins.crossover_hz, rel=0.005)
    assert peak == pytest.approx(found.margins.peak_sensitivity, rel=0.005)


def test_an_integrator_with_delay_is_tuned_faster_than_by_skogestads_rule():
    plant = control.ss(control.tf([1], [1, 0]))
    rule = {"kp": 1 / 0.21, "ki": 1 / 0.21 / 0.84, "kd": 0, "filters": []}  # SIMC, θ = 0.105 s
    crossover, phase, gain, peak = figures(loop_of(plant, rule, 0.01, 10))
    tables = experiment({"num": [1], "den": [1, 0], "delay": 0.1})
    found = tune(tables, phase_margin=phase, gain_margin=gain, peak_sensitivity=peak)
    assert found.margins.crossover_hz > crossover


@pytest.mark.parametrize("seed", range(6))
def test_random_plants_get_a_loop_within_the_peak_sensitivity(seed):
    rng = np.random.default_rng(seed)
    zeros, poles = random_roots(rng, 2, 3, 50, unstable_share=0.5), random_roots(rng, 4, 1, 50)
    found = tune(experiment(zpk(zeros, poles, 5.0)), peak_sensitivity=1.6)
    plant = control.ss(control.zpk(zeros, poles, 5.0))
    assert figures(loop_of(plant, found.feedback, 0.01))[3] <= 1.6


def test_a_plant_with_many_modes_is_tuned_the_same_every_time():
    tables = experiment(flexible(np.random.default_rng(1), 8, 3000), period=2e-4)
    found = tune(tables)
    assert found == tune(tables)
    assert found.feedback["filters"] and found.margins.peak_sensitivity <= 2


def test_a_bandwidth_is_met_and_a_lower_one_leaves_more_margin():
    slow, fast = (tune("stage", bandwidth=hertz) for hertz in (2.8, "5 Hz"))
    crossover, phase, gain, _ = figures(loop_of(stage(), slow.feedback, 400e-6))
    assert 2.8 <= crossover < 2.83 and phase > 37 and gain > 14
    assert 5 <= fast.margins.crossover_hz < 5.05
    assert slow.margins.peak_sensitivity < fast.margins.peak_sensitivity


def test_the_unstable_zero_rules_out_a_high_bandwidth(cli):
    message = cli("tune", "stage", "--bandwidth", 50, status=2).stderr
    assert "unstable zero at 125.6 rad/s (20 Hz) rules it out" in message
    assert "the fastest loop found has" in message


def test_the_delay_rules_out_a_high_bandwidth():
    # 90° − 45° of lag, by 1 s and half a period, is reached at 1/(8·1.005) Hz.
    with pytest.raises(DesignError, match=r"delay of 1 s.* rules it out.* 124 mHz"):
        tune(experiment({"num": [1], "den": [1, 0], "delay": 1}), bandwidth=1, phase_margin=45)


def test_an_unstable_pole_near_an_unstable_zero_bounds_the_sensitivity():
    with pytest.raises(DesignError, match=r"peak sensitivity below 3\."):  # (z + p)/(z − p)
        tune(experiment({"zeros": [2], "poles": [1, -2], "gain": 1}), peak_sensitivity=2)


def test_the_old_feedback_is_ignored_and_the_written_file_has_none_of_it(cli):
    Path("mine.toml").write_text('extends = "stage"\n[feedback]\nkp = -1e6\nD = [[5e4]]\n')
    for source in ("mine.toml", "stage"):
        arguments = ("tune", source, "--set", "driver.delay=2ms", "-o", "tuned.toml")
        found = cli.json(*arguments, "--overwrite")
        margins = forerun.design("tuned.toml").findings["margins"]
        assert margins == pytest.approx(found["margins"])
    assert tomllib.loads(Path("tuned.toml").read_text())["extends"] == "stage"
    with pytest.raises(InputError, match="exists"):
        tune("stage", "tuned.toml")
    with pytest.raises(InputError, match="cannot extend itself"):
        tune("tuned.toml", "tuned.toml", overwrite=True)


def test_several_inputs_are_tuned_through_the_mixing():
    found = tune("two-actuator-cart", "tuned.toml")
    margins = forerun.design("tuned.toml").findings["margins"]
    assert margins["crossover_hz"] == pytest.approx(found.margins.crossover_hz, rel=1e-5)
    assert margins["phase_margin_deg"] >= 40


@pytest.mark.parametrize(
    "keys",
    [{"bandwidth": 0}, {"phase_margin": 200}, {"gain_margin": np.nan}, {"peak_sensitivity": 1}],
)
def test_a_senseless_request_is_refused(keys):
    with pytest.raises(InputError, match="must be"):
        tune("stage", **keys)


def test_plants_that_no_single_pid_can_hold_are_refused():
    with pytest.raises(DesignError, match="zero at s = 0"):
        tune(experiment({"num": [1, 0], "den": [1, 2, 1]}))
    with pytest.raises(DesignError, match="more outputs to track than inputs"):
        tune(experiment({"A": -np.eye(2), "B": np.ones((2, 1)), "C": np.diag([1, 2])}))


BOOST = [-0.00384, 48], [1.76e-7, 8e-5, 1]
SERVO = [23.8], [0.0995, 1, 0]


def test_a_boost_converter_gets_the_zeros_that_an_engineer_puts_on_its_resonance():
    tables = experiment({"num": BOOST[0], "den": BOOST[1]}, period=5e-5, driver={"delay": 5e-5})
    found = tune(tables, bandwidth=600, phase_margin=35, gain_margin=6)
    crossover, phase, gain, _ = figures(
        loop_of(control.ss(control.tf(*BOOST)), found.feedback, 5e-5, 1)
    )
    assert crossover >= 600 and phase >= 35 and gain >= 6
    assert "cancel a resonance" in found.notes[0]


def servo(**driver):
    move = {"kind": "move", "height": np.pi, "time": 0.4, "degree": 5}
    plant = {"num": SERVO[0], "den": SERVO[1], "input_unit": "V"}
    return {
        "loop": {"period": 1e-3, "duration": 2},
        "plant": plant,
        "reference": move,
        "driver": driver,
    }


def test_one_count_of_an_encoder_costs_a_tenth_of_the_moves_input():
    found = tune(servo(output_step=0.003068))
    table = found.feedback
    jump = (
        table["kp"] + table["ki"] / 2000 + table["kd"] / (table["derivative_filter"] + 5e-4)
    ) * 0.003068
    # The move needs 0.86 V.
    assert 0.07 < jump < 0.0865 and found.by_input[0]["step"] == pytest.approx(jump)
    assert f"{jump:.3g} V for one step of the sensor" in found.as_toml()
    assert found.margins.crossover_hz > 8
    assert tune(servo(), sensor_step=0.003068) == found


def test_the_input_that_noise_causes_is_that_of_a_simulation():
    tables = servo(output_noise=1e-3)
    found = tune(tables, max_input_noise=0.03)
    still = {"reference": None, "loop.duration": 60}
    u = forerun.simulate(tables | {"feedback": found.feedback}, overrides=still).signals.u
    assert found.by_input[0]["noise"] == pytest.approx(u.std(), rel=0.03)
    assert 0.009 < found.by_input[0]["noise"] <= 0.01


def test_a_bandwidth_outranks_the_default_limit_on_noise_but_not_a_given_one():
    found = tune(servo(output_step=0.003068), bandwidth=40)
    assert found.margins.crossover_hz >= 40 and "passes much" in found.notes[0]
    with pytest.raises(DesignError, match="more than --max-input-noise"):
        tune(servo(output_step=0.003068), bandwidth=40, max_input_noise=0.1)


@pytest.mark.parametrize("has_sensor", [True, False])
def test_a_cascade_is_tuned_as_one(cli, has_sensor):
    settings = [] if has_sensor else ["--set", "feedback.cascade.velocity_output="]
    printed = cli("tune", "cascaded-servo", *settings, "--bandwidth", 20, "-o", "tuned.toml").stdout
    table, s = tomllib.loads(printed)["feedback"]["cascade"], control.tf("s")
    inner = control.c2d(table["velocity_kp"] + table["velocity_ki"] / s, 1e-3, "tustin")
    angle, speed = (control.c2d(239.2 / (s + 10.05) / s**k, 1e-3) for k in (1, 0))
    if not has_sensor:
        speed = angle * control.c2d(s / (table["velocity_filter"] * s + 1), 1e-3, "tustin")
    gain = (inner * (table["position_kp"] * angle + speed))(np.exp(2j * np.pi * 20.05e-3))
    assert abs(gain) == pytest.approx(1, rel=0.01) and np.degrees(np.angle(-gain)) >= 40
    assert table["max_velocity"] == 30 and "velocity loop" in printed
    assert forerun.design("tuned.toml").findings["margins"]["phase_margin_deg"] >= 40


@pytest.mark.parametrize(
    "gains",
    [
        pytest.param([[12.8, -18.9], [6.6, -19.4]], id="Wood and Berry's column, with one delay"),
        pytest.param([[1.0, 3.0], [2.0, 1.0]], id="paired the wrong way"),
    ],
)
def test_coupled_axes_keep_their_margins_with_the_other_closed(gains):
    lags = [[16.7, 21.0], [10.9, 14.4]]
    plant = {
        "num": [[[k] for k in row] for row in gains],
        "den": [[[t, 1] for t in row] for row in lags],
    }
    found = tune(experiment(plant | {"delay": 2.0}, period=0.5), phase_margin=45, gain_margin=8)
    table, z = found.feedback, np.exp(1j * np.geomspace(1e-4, np.pi, 6000))
    s, decay = 4 * (z - 1) / (z + 1), np.exp(-0.5 / np.array(lags))
    p = np.array(gains) * (1 - decay) / (z[:, None, None] - decay) / z[:, None, None] ** 4
    kp, ki, kd, lag = (np.array(table[key]) for key in ("kp", "ki", "kd", "derivative_filter"))
    pids = kp + ki / s[:, None] + kd * s[:, None] / (lag * s[:, None] + 1)
    loop = p @ np.array(table.get("mixing", np.eye(2))) * pids[:, None]
    for one, other in ((0, 1), (1, 0)):
        seen = loop[:, one, one] - loop[:, one, other] * loop[:, other, one] / (
            1 + loop[:, other, other]
        )
        crossing = np.flatnonzero(np.diff(np.abs(seen) > 1))
        phase = np.abs(np.degrees(np.angle(-seen[crossing]))).min()
        assert phase >= 44.9 and found.loops[f"output {one + 1}"][
            "phase_margin_deg"
        ] == pytest.approx(phase, abs=0.2)
    assert found.margins.is_stable and found.margins.crossover_hz > 0.005


def test_each_axis_of_a_gantry_gets_its_own_gains_and_notch():
    found = tune("gantry", "tuned.toml")
    assert [(f["output"], f["frequency"]) for f in found.feedback["filters"]] == [(1, 60), (2, 95)]
    margins = forerun.design("tuned.toml").findings["margins"]
    assert margins["peak_sensitivity"] == pytest.approx(found.margins.peak_sensitivity)
    assert margins["peak_sensitivity"] <= 2 and found.margins.crossover_hz > 10
