import control
import numpy as np
import pytest

import forerun
from tests.plants import experiment, harsh_roots, random_roots, zpk

SIM_A = {"num": [-0.4, 1], "den": [0.3, 0.8, -1.5]}


def test_the_sampled_loop_is_judged_not_the_continuous_one():
    # Michałek's SimA: stable up to kp = 2 in continuous time, but only to 1.9753 at 10 ms.
    margins = forerun.design(experiment(SIM_A, feedback={"kp": 1.6})).findings["margins"]
    assert margins["spectral_radius"] == pytest.approx(0.997497, abs=1e-6)
    assert margins["gain_margin_db"] == pytest.approx(20 * np.log10(1.9753 / 1.6), abs=1e-3)
    forerun.design(experiment(SIM_A, feedback={"kp": 1.97}))
    with pytest.raises(forerun.DesignError, match="closed loop is unstable"):
        forerun.design(experiment(SIM_A, feedback={"kp": 1.98}))


def test_an_unstable_plant_needs_feedback_on_the_reference():
    with pytest.raises(forerun.DesignError, match=r"Add a \[feedback\]"):
        forerun.design(experiment(SIM_A))
    with pytest.raises(forerun.DesignError, match='error = "reference"'):
        forerun.design(experiment(SIM_A, feedback={"kp": 1.6, "error": "nominal"}))


def test_the_drivers_delay_counts():
    tables = experiment({"num": [1], "den": [1, 0]}, feedback={"kp": 50})
    forerun.design(tables)
    with pytest.raises(forerun.DesignError, match="unstable"):
        forerun.design(tables, overrides={"driver.delay": 0.04})


@pytest.mark.parametrize("seed", range(10))
def test_the_closed_loop_has_python_controls_poles(seed):
    rng = np.random.default_rng(seed)
    zeros, poles = (
        random_roots(rng, 2, 20, 200, 0.5),
        random_roots(rng, 4, 3, 60, damping=(0.3, 0.9)),
    )
    gain, ticks = (np.prod(poles) / np.prod(zeros)).real, seed % 4
    plant = control.ss(control.zpk(zeros, poles, gain)).sample(0.01)
    s = control.tf("s")
    controller = control.ss(0.05 + 0.1 / s + 0.001 * s / (0.05 * s + 1)).sample(0.01, "tustin")
    loop = plant * controller * control.ss(control.tf(1, [1] + [0] * ticks, 0.01))
    feedback = {"kp": 0.05, "ki": 0.1, "kd": 0.001, "derivative_filter": 0.05}
    tables = experiment(zpk(zeros, poles, gain), feedback=feedback, driver={"delay": ticks / 100})
    radius = forerun.design(tables).findings["margins"]["spectral_radius"]
    assert radius == pytest.approx(np.abs(control.feedback(loop).poles()).max(), abs=1e-8)


@pytest.mark.parametrize("seed", [17, 46, 73, 92, 106, 111, 114])
def test_a_long_chain_of_stable_poles_stays_stable_under_a_small_gain(seed):
    zeros, poles, period = harsh_roots(seed)
    s = 1j * np.geomspace(0.1, 1e5, 5000)[:, None]
    peak = np.exp(
        np.log(np.abs(s - zeros)).sum(axis=1) - np.log(np.abs(s - poles)).sum(axis=1)
    ).max()
    tables = experiment(zpk(zeros, poles, 1 / peak), period=period, duration=period)
    radius = forerun.design(tables).findings["margins"]["spectral_radius"]
    assert radius == pytest.approx(np.exp(poles.real.max() * period), abs=1e-9)
    assert (
        forerun.design(tables | {"feedback": {"kp": 0.02}}).findings["margins"]["spectral_radius"]
        < 1
    )
