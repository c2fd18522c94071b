import control
import mpmath as mp
import numpy as np
import pytest
import scipy.signal

import forerun
from forerun.drivers.sim import SimulatedDevice
from forerun.runtime.engine import Engine
from forerun.runtime.exchange import Exchange
from forerun.runtime.pace import virtual_clock
from tests.plants import experiment, harsh_roots, random_roots, zpk

LAG = {"num": [1], "den": [0.1, 1]}
MASS = {"num": [1], "den": [2, 0, 0]}
WIGGLE = {"kind": "sines", "amplitudes": [1, 0.5], "omegas": [3, 41]}
STEP = {"kind": "sines", "amplitudes": [0], "omegas": [1], "offset": 1}


def driven(plant, reference=WIGGLE, duration=2.0, **driver):
    """The double's response to u = r: the design's model is a delay, whose CAI weight is 1."""
    tables = experiment(LAG, "eai", duration=duration, reference=reference)
    tables["feedforward"] |= {"order": 0, "compensate_delay": False}
    return forerun.simulate(tables | {"driver": {"plant": plant, **driver}}).signals


def held_response(system, u, period, points):
    """SciPy's answer on a grid `points` times finer, at the start of each of its steps."""
    fine = np.repeat(u, points)
    return scipy.signal.lsim(system, fine, np.arange(len(fine)) * period / points, interp=False)[1]


@pytest.mark.parametrize("seed", range(12))
def test_it_has_scipys_held_response_with_any_delay(seed):
    rng = np.random.default_rng(seed)
    poles = random_roots(rng, int(rng.integers(1, 7)), 1, 400)
    zeros = random_roots(rng, int(rng.integers(0, len(poles))), 5, 400, 0.5)
    system = scipy.signal.lti(zeros, poles, 1.0)
    forms = [zpk(zeros, poles, 1.0), system.to_tf(), system.to_ss()]
    tenths = int(rng.integers(0, 35))
    signals = driven(forms[seed % 3], delay=tenths / 1000)
    expected = np.append(np.zeros(tenths), held_response(system, signals.u[:, 0], 0.01, 10))[::10]
    assert np.abs(signals.y[:, 0] - expected[:200]).max() < 1e-9 * np.abs(expected).max()


def test_it_knows_its_output_between_samples():
    plan = forerun.design("analog-rig", overrides={"loop.duration": 1, "plant.delay": 0.0125})
    double = SimulatedDevice(plan.double, plan.period, plan.first_tick, traced_ticks=200)
    exchange = Exchange(plan, 200)
    Engine(plan, double, virtual_clock(), exchange).run()
    samples = exchange.take()
    between = double.output_within(samples.tick)[1].ravel()
    system = scipy.signal.lti([-0.1864, 1], [0.0354, 0.0809, 1.0042])
    expected = held_response(system, samples.u[:, 0], 0.01, 24)
    assert np.abs(between[30:] - expected[:-30]).max() < 1e-12


def test_feedthrough_shows_only_in_the_next_reading():
    signals = driven({"num": [2, 0.5], "den": [1, 0]}, STEP)
    assert signals.y[:3, 0] == pytest.approx([0, 2.005, 2.01])


@pytest.mark.parametrize(
    ("num", "ticks"), [([0.3, -0.1], 0), ([0.3, -0.1], 2), ([2, 0.3, -0.1], 1)]
)
def test_a_discrete_model_is_its_difference_equation(num, ticks):
    den = [1, -1.2, 0.5]
    signals = driven({"num": num, "den": den, "dt": 0.01, "delay": ticks / 100})
    expected = scipy.signal.lfilter([0] * (3 - len(num) + ticks) + num, den, signals.u[:, 0])
    assert signals.y[:, 0] == pytest.approx(expected, abs=1e-13)


def test_several_inputs_and_outputs_follow_python_control():
    rng = np.random.default_rng(3)
    system = control.ss(
        rng.normal(size=(11, 11)) - 5 * np.eye(11),
        rng.normal(size=(11, 3)),
        rng.normal(size=(2, 11)),
        0,
    )
    feedback = {"kp": [0.2, 0.1], "mixing": [[1, 0], [0.5, -1], [0, 2]]}
    reference = {"kind": "move", "height": [1, -2], "time": 0.3}
    signals = forerun.simulate(experiment(system, reference=reference, feedback=feedback)).signals
    gain = np.array(feedback["mixing"]) * feedback["kp"]
    loop = control.feedback(system.sample(0.01) * gain, np.eye(2))
    assert signals.y == pytest.approx(control.forced_response(loop, U=signals.r.T).y.T, abs=1e-12)


def test_the_actuator_is_a_first_order_lag():
    signals = driven(LAG, actuator_bandwidth="7 Hz", input_gain=1.03)
    system = scipy.signal.lti([], [-10, -14 * np.pi], 1.03 * 140 * np.pi)
    assert signals.y[:, 0] == pytest.approx(
        held_response(system, signals.u[:, 0], 0.01, 1), abs=1e-12
    )


def test_converters_round_and_saturate():
    signals = driven(
        LAG, input_step=0.25, input_range=[-0.5, 1], output_step=0.01, output_range=[-1, 0.7]
    )
    applied = (np.rint(signals.u[:, 0] * 4) / 4).clip(-0.5, 1)
    true = held_response(scipy.signal.lti([1], [0.1, 1]), applied, 0.01, 1)
    assert signals.y[:, 0] == pytest.approx((np.rint(true * 100) / 100).clip(-1, 0.7))
    assert signals.y.max() == 0.7


def test_noise_is_white_normal_and_seeded():
    first, again, other = (
        driven(LAG, {"kind": "rest"}, 200, output_noise=0.5, seed=seed).y[:, 0]
        for seed in (1, 1, 2)
    )
    assert (first == again).all()
    assert scipy.stats.kstest(first / 0.5, "norm").pvalue > 0.01
    assert abs(np.corrcoef(first[1:], first[:-1])[0, 1]) < 0.03
    assert abs(np.corrcoef(first, other)[0, 1]) < 0.03


def test_friction_holds_a_mass_until_the_force_exceeds_it():
    assert np.abs(driven(MASS, STEP, friction=1.01).y).max() < 1e-15
    signals = driven(MASS, STEP, friction=0.25)
    assert signals.y[:, 0] == pytest.approx(0.75 / 2 * signals.t**2 / 2, abs=1e-12)


def test_friction_brings_a_sliding_mass_to_rest_where_it_should():
    push = {
        "kind": "sequence",
        "degree": 1,
        "moves": [{"to": 1, "time": 1e-6, "dwell": 0.5}, {"to": 0, "time": 1e-6}],
    }
    signals = driven(MASS, push, duration=5, friction=0.25)
    # 0.75 N for 0.5 s on 2 kg, then 0.25 N against it for 1.5 s.
    assert signals.y[250:, 0] == pytest.approx(0.1875 * 2.0 / 2, abs=1e-12)


def test_disturbances_enter_where_they_are_told_to():
    sine = {"kind": "sines", "amplitudes": [0.5], "omegas": [2]}
    disturbances = [{"signal": STEP}, {"signal": sine, "enters": "output", "measured": True}]
    signals = driven(LAG, {"kind": "rest"}, disturbances=disturbances)
    wave = 0.5 * np.sin(2 * signals.t)
    assert signals.y[:, 0] == pytest.approx(1 - np.exp(-10 * signals.t) + wave, abs=1e-12)
    assert signals.measured[:, 0] == pytest.approx(wave, abs=1e-14)


@pytest.mark.parametrize("seed", range(20))
def test_a_plant_of_high_order_has_the_exact_step_response(seed):
    zeros, poles, period = harsh_roots(seed)
    overrides = {"loop": {"period": period, "duration": 3001 * period}, "feedforward.order": 0}
    tables = experiment(LAG, "eai", reference=STEP, driver={"plant": zpk(zeros, poles, 1)})
    ticks = [1, 10, 100, 1000, 3000]
    y = forerun.simulate(tables, overrides=overrides, intersample=False).signals.y[ticks, 0]
    with mp.workdps(50):
        exact = np.zeros(len(ticks), dtype=object)
        for pole in map(mp.mpc, poles):
            residue = mp.fprod(pole - z for z in zeros) / mp.fprod(
                pole - p for p in poles if p != pole
            )
            exact += [(residue / pole * mp.expm1(pole * period * k)).real for k in ticks]
    assert np.abs(y - exact.astype(float)).max() < 1e-8 * np.abs(y).max()
