import itertools

import mpmath as mp
import numpy as np
import pytest
import scipy.signal

import forerun
from tests.plants import experiment, flexible, random_roots, zpk

PLANTS = {
    "repeated unstable zeros": ([20, 20, 20], [-1, -2, -3, -30], 0.01),
    "repeated complex zeros": ([15 + 40j, 15 - 40j] * 2, [-1, -5, -2 + 9j, -2 - 9j, -50], 1e-3),
    "no zeros": ([], [-2, -1 + 8j, -1 - 8j], 130),
    "two integrators": ([30, -30], [0, 0, -3 + 60j, -3 - 60j], -4),
    "repeated poles": ([-6], [-2, -2, -2, -2], 3),
    "a slow stable zero": ([-0.05, 25], [-1, -4, -9], -20),
    "a very fast zero": ([4e4], [-1, -7], -1e-4),
}


def exact_multirate(zeros, poles, gain, period, move, degree, frames):
    """The paper's own steps with 80 digits: canonical states by closed form, then eq. (35)."""
    mp.mp.dps = 80
    # Parting repeated roots by 1e-20 allows simple partial fractions, and changes no float.
    zeros = [mp.mpc(z) * (1 + i * mp.mpf("1e-20")) for i, z in enumerate(zeros)]
    n, k, period, move = len(poles), degree // 2, mp.mpf(period), mp.mpf(move)
    r = [mp.mpf(0)] * (degree + 1)
    for j in range(k + 1):
        r[k + 1 + j] = (
            (-1) ** j * mp.binomial(k + j, j) * mp.binomial(degree, k - j) / move ** (k + 1 + j)
        )

    def reference(t, order):
        return sum(c * mp.ff(p, order) * t ** (p - order) for p, c in enumerate(r) if p >= order)

    def lagged(z, t, order):
        def particular(at):
            return -sum(reference(at, order + j) / z ** (j + 1) for j in range(degree + 1))

        at_rest, inside = (-1 / z if order == 0 else 0), min(max(t, 0), move)
        if z.real < 0:
            x = particular(inside) - particular(0) * mp.exp(z * inside)
            return x if t <= move else at_rest + (x - at_rest) * mp.exp(z * (t - move))
        x = particular(inside) + (at_rest - particular(move)) * mp.exp(z * (inside - move))
        return x if t >= 0 else x * mp.exp(z * t)

    def state(t):
        if not zeros:
            values = [reference(min(max(t, 0), move), order) for order in range(n)]
        else:
            residues = [1 / mp.fprod(z - w for w in zeros if w is not z) for z in zeros]
            pairs = list(zip(residues, zeros, strict=True))
            values = [sum(c * lagged(z, t, order) for c, z in pairs) for order in range(n)]
        return mp.matrix([mp.re(value) / gain for value in values])

    coefficients = [mp.mpc(1)]
    for pole in poles:
        coefficients = [
            a - pole * b for a, b in zip([*coefficients, 0], [0, *coefficients], strict=True)
        ]
    joint = mp.zeros(n + 1)
    for i in range(n):
        joint[i, i + 1] = 1
        joint[n - 1, i] = -mp.re(coefficients[n - i])
    flow = mp.expm(joint * period)
    a, b = flow[:n, :n], flow[:n, n]
    lifted = mp.zeros(n)
    for j in range(n):
        lifted[:, j] = a ** (n - 1 - j) * b
    states = [state(i * n * period) for i in range(frames.start, frames.stop + 1)]
    inverse, across = lifted**-1, a**n
    steps = itertools.pairwise(states)
    return np.array([float(u) for now, then in steps for u in inverse * (then - across * now)])


@pytest.mark.parametrize("name", PLANTS)
def test_the_input_is_the_papers_to_nine_digits(name):
    zeros, poles, gain = PLANTS[name]
    n, move = len(poles), {"kind": "move", "height": 1, "time": 0.437, "degree": 11}
    tables = experiment(zpk(zeros, poles, gain), "multirate", reference=move)
    tables["feedforward"]["preactuation"] = 3.0
    signals = forerun.simulate(tables).signals
    frames = range(-3, 60 // n)
    exact = exact_multirate(zeros, poles, gain, 0.01, 0.437, 11, frames)
    ours = signals.u[300 + frames.start * n :][: len(exact), 0]
    assert np.abs(ours - exact).max() < 1e-9 * np.abs(exact).max()
    assert np.abs(signals.error[signals.tick % n == 0]).max() < 1e-9


@pytest.mark.parametrize("seed", range(25))
def test_random_plants_are_tracked_at_every_frame(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 9))
    poles = random_roots(rng, n, 2, 250)
    zeros = random_roots(rng, int(rng.integers(max(n - 4, 0), n)), 10, 2000, 0.5, (0.3, 0.9))
    gain = 10 ** rng.uniform(-9, 10)
    plant = zpk(zeros, poles, gain)
    if seed % 3 == 1:
        num, den = scipy.signal.zpk2tf(zeros, poles, gain)
        plant = {"num": num.real, "den": den.real}
    signals = forerun.simulate(experiment(plant, "multirate", period=0.004)).signals
    assert np.abs(signals.error[signals.tick % n == 0]).max() < 1e-8


@pytest.mark.parametrize(("modes", "fastest"), [(7, 3000), (14, 7000), (15, 30_000), (20, 12_000)])
def test_large_modal_models_work_with_modes_beyond_nyquist(modes, fastest):
    plant = flexible(np.random.default_rng(modes), modes, fastest)
    move = {"kind": "move", "height": 1e-3, "time": 0.1}
    result = forerun.simulate(experiment(plant, "multirate", 4e-4, 0.3, reference=move))
    at_frames = result.signals.error[result.signals.tick % result.plan.findings["frame_ticks"] == 0]
    continuous = forerun.simulate(experiment(plant, "stable-inversion", 4e-4, 0.3, reference=move))
    assert result.peak_input < 1.2 * continuous.peak_input
    assert np.abs(at_frames).max() < 1e-12
    assert result.max_intersample_error < 0.2 * continuous.max_intersample_error


@pytest.mark.parametrize("delay", ["400 us", "1.2 ms", "130 us", "1.07 ms"])
@pytest.mark.parametrize("where", ["driver", "plant"])
def test_any_delay_is_compensated(delay, where):
    result = forerun.simulate("stage", overrides={f"{where}.delay": delay})
    assert result.max_intersample_error < 5e-9


def test_a_delay_that_is_not_compensated_costs_its_travel():
    overrides = {"driver.delay": "400 us", "feedforward.compensate_delay": False}
    result = forerun.simulate("stage", overrides=overrides)
    assert result.max_error == pytest.approx(0.100546875 * 4e-4, rel=0.01)


ENDLESS_REFERENCES = {
    "there and back": {
        "kind": "sequence",
        "repeat": True,
        "moves": [
            {"to": 1e-3, "time": 0.05, "dwell": 0.0303},
            {"to": 0, "time": 0.07, "dwell": 0.01},
        ],
    },
    "a staircase": {
        "kind": "sequence",
        "repeat": True,
        "moves": [{"height": 1e-4, "time": 0.05, "dwell": 0.05}],
    },
    "one move": {"kind": "move", "height": 1e-3, "time": 0.05},
}


@pytest.mark.parametrize("name", ENDLESS_REFERENCES)
def test_a_tape_stays_short_and_exact_however_long_the_run(name):
    overrides = {"reference": ENDLESS_REFERENCES[name], "driver.delay": "400 us"}
    result = forerun.simulate(
        "stage", overrides=overrides | {"loop.duration": 60}, intersample=False
    )
    assert result.max_error < 2e-9
    endless = forerun.design("stage", overrides=overrides | {"loop.duration": None})
    assert len(endless.feedforwards[0].player.changes.samples) < 2000


SINES = {"reference.amplitudes": [1, 0.3], "reference.omegas": [1, 2**0.5], "feedback.kp": 0}
SINES |= {"loop.duration": 500, "driver.delay": 0.03}


@pytest.mark.parametrize("frame", [2, 6])
def test_frames_of_sines_go_on_from_a_formula_once_the_tape_ends(frame):
    overrides = SINES | {"feedforward.method": "multirate", "feedforward.frame": frame}
    signals = forerun.simulate("analog-rig", overrides=overrides).signals
    assert np.abs(signals.error[signals.tick % frame == 0]).max() < 1e-9


def test_the_stable_inverse_of_sines_is_their_steady_state():
    overrides = SINES | {"feedforward.method": "stable-inversion"}
    signals = forerun.simulate("analog-rig", overrides=overrides).signals
    s, t = 1j * np.array([1, 2**0.5]), signals.t[signals.t >= 0, None] + 0.03
    inverse = np.polyval([0.0354, 0.0809, 1.0042], s) / (1 - 0.1864 * s)
    assert signals.u[signals.t >= 0, 0] == pytest.approx((inverse * np.exp(s * t)).imag @ [1, 0.3])


@pytest.mark.parametrize("seed", range(8))
def test_a_short_preactuation_only_truncates_the_input(seed):
    rng = np.random.default_rng(seed)
    plant = zpk(
        [*random_roots(rng, 2, 5, 50), *random_roots(rng, 2, 5, 50, 1, (0.5, 0.9))],
        random_roots(rng, 5, 2, 80),
        1,
    )
    tables = experiment(plant, ["multirate", "stable-inversion"][seed % 2])
    whole = forerun.simulate(tables).signals.u[-213:]
    cut = forerun.simulate(tables, overrides={"feedforward.preactuation": 0.13}).signals.u
    assert np.abs(cut - whole).max() < 1e-11 * np.abs(whole).max()


def test_a_move_of_high_degree_is_exact():
    plant = zpk(
        [], [-3, -5, -2 + 9j, -2 - 9j, -1 + 30j, -1 - 30j, -4 + 70j, -4 - 70j, -9, -20], 1e12
    )
    move = {"kind": "move", "height": 1, "time": 1.0, "degree": 41}
    signals = forerun.simulate(experiment(plant, "multirate", reference=move)).signals
    assert np.abs(signals.error[signals.tick % 10 == 0]).max() < 1e-10
    expected = scipy.special.betainc(21, 21, signals.t.clip(0, 1))
    assert np.abs(signals.r[:, 0] - expected).max() < 1e-14


def test_an_unstable_plant_is_tracked_under_feedback():
    plant = {"num": [-0.4, 1], "den": [0.3, 0.8, -1.5]}
    tables = experiment(plant, "multirate", feedback={"kp": 1.6}, duration=20)
    tables["reference"]["time"] = 5
    alone = forerun.simulate(tables, overrides={"feedforward.method": "none"})
    assert forerun.simulate(tables).max_intersample_error < 1e-4 * alone.max_error


@pytest.mark.parametrize(
    ("plant", "changes", "message"),
    [
        (zpk([5j, -5j], [-1, -2, -3], 1), {}, "stability boundary"),
        (zpk([0], [-1, -2], 1), {}, "cannot hold a level"),
        (zpk([], [-1, -2, -3, -4], 1), {"reference.degree": 3}, "degree = 7"),
        (zpk([], [-1 + 100j * np.pi, -1 - 100j * np.pi], 1e5), {}, "singular lifted matrix"),
        (zpk([-2], [-1], 1), {}, "straight to its output"),
        ({"num": [1], "den": [1, -0.5], "dt": 0.01}, {}, "continuous model"),
        ({"num": [[[1], [2]]], "den": [1, 1]}, {}, "one input and one output"),
        (zpk([1e-5], [-1, -2], 1), {}, "shorter preactuation"),
    ],
)
def test_a_refusal_names_its_cause(plant, changes, message):
    with pytest.raises(forerun.DesignError, match=message):
        forerun.design(experiment(plant, "multirate"), overrides=changes)
