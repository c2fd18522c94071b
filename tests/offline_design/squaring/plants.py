"""Plants with several inputs, and independent ways to judge their inverses."""

import control
import numpy as np

import forerun

PERIOD = 0.01
DEN = np.poly([0.1, -0.8, 0.4])
FIRST = np.poly([0.6, -2])
# Van Zundert, Luijten and Oomen (2018), examples 1 to 3.
NUMERATORS = {1: [FIRST], 2: [FIRST, np.poly([5])], 3: [FIRST, np.poly([5, -0.9])]}
POINTS = np.exp(1j * np.linspace(0.03, 3.1, 23))


def experiment(plant, method, period=PERIOD, height=1.0, **keys):
    return {
        "loop": {"period": period, "duration": 1.0},
        "plant": plant,
        "reference": {"kind": "move", "height": height, "time": 0.3, "degree": 9},
        "feedforward": {"method": method, **keys},
    }


def example(number, method="squaring-down", **keys):
    num = [[each.tolist() for each in NUMERATORS[number]]]
    return experiment({"num": num, "den": DEN.tolist(), "dt": PERIOD}, method, **keys)


def cart(method="squaring-down", actuators=False, period=1e-3, **keys):
    """The stand-in cart, without feedback, so that nothing hides an error."""
    num = np.array([[[-0.0625, 4.6875, 468.75], [-0.025, 4.6875, 468.75]]])
    den = [1, 37.5, 3750, 0, 0]
    if actuators:
        num, den = 1e5 * num, np.polymul(den, [1, 500, 1e5]).tolist()
    return experiment({"num": num.tolist(), "den": den}, method, period, 0.01, **keys)


def discrete(system):
    return {key: getattr(system, key).tolist() for key in "ABCD"} | {"dt": PERIOD}


def modal(inputs, outputs, gain):
    """Rigid bodies and 15 light modes, the last three above the Nyquist frequency at 1 ms."""
    random = np.random.default_rng(1)
    return {
        "modes": [
            {
                "frequency": frequency,
                "damping": 0.005 if frequency else 0,
                "gain": gain,
                "input_shape": random.normal(size=inputs).tolist(),
                "output_shape": random.normal(size=outputs).tolist(),
            }
            for frequency in [0] * outputs + np.geomspace(20, 900, 15).tolist()
        ]
    }


def random_plant(seed, zeros=(), radius=0.9, spare=None):
    """With mixed relative degrees and planted invariant zeros, in dense coordinates."""
    random = np.random.default_rng(seed)
    outputs = int(random.integers(1, 4))
    inputs = outputs + (int(random.integers(1, 3)) if spare is None else spare)
    n = int(random.integers(inputs, inputs + 4))
    a = random.normal(size=(n, n))
    a *= radius / np.abs(np.linalg.eigvals(a)).max()
    b, c = random.normal(size=(n, inputs)), random.normal(size=(outputs, n))
    core = control.ss(a, b, c, 0, PERIOD)
    lags = [
        control.tf(1, np.poly(random.uniform(-0.5, 0.5, random.integers(0, 3))), PERIOD) for _ in c
    ]
    if len(zeros):
        lags[0] *= control.tf(
            np.poly(zeros), np.poly(random.uniform(-0.5, 0.5, len(zeros))), PERIOD
        )
    plant = control.append(*map(control.ss, lags)) * core
    if seed % 2:  # then no single output has the higher relative degree
        plant = np.linalg.qr(random.normal(size=(outputs, outputs)))[0] * plant
    turn = np.linalg.qr(random.normal(size=plant.A.shape))[0]
    return control.ss(turn @ plant.A @ turn.T, turn @ plant.B, plant.C @ turn.T, 0, PERIOD)


def response(system):
    return np.moveaxis(system(POINTS, squeeze=False), 2, 0)


def filter_response(plan):
    """Of the plan's filter, with its taps and its preview."""
    player = plan.feedforwards[0].player
    own = player.system
    ahead = np.polyval(player.taps[::-1], 1 / POINTS) * POINTS ** round(player.preview / PERIOD)
    return ahead[:, None, None] * response(control.ss(own.a, own.b, own.c, own.d, PERIOD))


def lifted(system, ticks):
    """The matrix from all inputs to all outputs, from rest."""
    markov = [system.D] + [
        system.C @ np.linalg.matrix_power(system.A, k) @ system.B for k in range(ticks)
    ]
    return np.block([[markov[i - j] * (i >= j) for j in range(ticks)] for i in range(ticks)])


def simulate(tables, **overrides):
    overrides = {key.replace("__", "."): value for key, value in overrides.items()}
    return forerun.simulate(tables, overrides=overrides, intersample=False)
