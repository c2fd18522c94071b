"""Fits in time to steps and moves of one input and one output."""

import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import forerun
from forerun import InputError, identify
from tests.offline_design.identification.plants import held, white
from tests.offline_design.identification.step_tests import step_test

STEP = 1.0 * (np.arange(1000) >= 50)
STEPS = np.repeat([0.0, 3, 1, 4, 4, 2, 0, 5, 1, 1], 100)
INVERSE = [-30, 1], np.polymul([80, 1], [20, 1])
INVERSE_ROOTS = [1 / 30, -1 / 20, -1 / 80]


def answer(system, u, noise=0.0, period=1.0):
    return scipy.signal.lfilter(*held(system, period), u) + noise * white(len(u), seed=7)


def roots(found):
    return [*found.zeros, *found.poles]


def test_step_tests_give_the_gain_and_invent_nothing():
    errors, within_deviations, invented = [], [], 0
    for test in map(step_test, range(60)):
        found = identify((test.u, test.y), period=1)
        errors.append(abs(found.steady_gain / test.gain - 1))
        assert errors[-1] < 0.1 or "steady gain" in " ".join(found.notes)
        within_deviations.append(
            abs(found.steady_gain - test.gain) < 2 * found.steady_gain_deviation
        )
        invented += (found.zeros.real > 0).any()
        assert test.rings or (np.abs(found.poles.imag) < np.abs(found.poles.real)).all()
    assert np.mean(np.array(errors) < 0.03) >= 0.95 and not invented
    assert np.mean(within_deviations) >= 0.9


def test_an_undershoot_of_five_times_the_noise_is_found():
    tests = [step_test(seed, undershoots=True) for seed in range(40)]
    assert np.mean([(identify(test[:2], period=1).zeros.real > 0).any() for test in tests]) >= 0.95


@pytest.mark.parametrize(("count", "step", "noise"), [(480, 0.32, 0.05), (1500, 0, 0.1)])
def test_a_heater_is_fitted_as_curve_fit_does(count, step, noise):
    def heater(t, gain, lag, delay, room):
        return room + gain * 70 * (1 - np.exp(-(t - 30 - delay).clip(0) / lag))

    t = np.arange(count + 1.0)
    y = heater(t, 0.9, 175, 15, 21) + noise * white(len(t))
    y = np.round(y / step) * step if step else y
    best, covariance = scipy.optimize.curve_fit(heater, t, y, [1, 100, 10, 20])
    found = identify((70.0 * (t >= 30), y), period=1)
    assert [found.steady_gain, *-1 / found.poles, found.delay] == pytest.approx(best[:3], rel=1e-3)
    assert 1 <= found.steady_gain_deviation / np.sqrt(covariance[0, 0]) * 1.1 < 5
    assert found.operating_point == pytest.approx({"input": 0, "output": best[3]}, abs=0.01)
    assert (found.domain, found.notes, len(found.zeros)) == ("time", (), 0)


@pytest.mark.parametrize(("lag", "words"), [(1000, "extrapolated"), (30_000, "known only to")])
def test_a_short_test_says_how_long_to_hold_the_step(lag, words):
    found = identify((STEP, answer(([lag / 300], [lag, 1]), STEP, 0.005)), period=1)
    assert abs(found.steady_gain - lag / 300) < 3 * found.steady_gain_deviation
    assert words in found.notes[0] and "held for" in found.notes[0]


@pytest.mark.parametrize(("system", "count"), [(([2e-3], [20, 1, 0]), 1), (([1e-5], [1, 0, 0]), 2)])
def test_an_integrator_is_reported_where_the_data_show_it(system, count):
    found = identify((STEP, answer(system, STEP, 0.002)), period=1)
    assert found.poles == pytest.approx(np.sort(np.roots(system[1])), rel=0.02, abs=0)
    assert (found.poles == 0).sum() == count
    assert found.as_dict()["steady_gain"] is found.as_dict()["steady_gain_deviation"] is None


def test_a_record_may_begin_on_the_way_or_at_the_step():
    found = identify((STEPS[130:], answer(INVERSE, STEPS, 0.01)[130:]), period=1)
    assert roots(found) == pytest.approx(INVERSE_ROOTS, rel=0.02)
    found = identify((70 + 0 * STEP, 21 + answer(([0.9], [175, 1]), 70 + 0 * STEP, 0.1)), period=1)
    assert found.steady_gain == pytest.approx(0.9, rel=0.005)
    assert "taken to have been 0" in found.notes[0]


def test_data_without_noise_give_the_plant_exactly():
    found = identify((STEPS, answer(INVERSE, STEPS)), period=1)
    assert roots(found) == pytest.approx(INVERSE_ROOTS, rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_drift_widens_the_deviation_and_adds_no_pole(seed):
    y = answer(INVERSE, STEPS, 0.01) + np.cumsum(0.005 * white(1000, seed))
    found = identify((STEPS, y), period=1)
    assert (len(found.poles), len(found.zeros)) == (2, 1)
    assert abs(found.steady_gain - 1) < 3 * found.steady_gain_deviation


def test_three_resonances_are_found_in_steps():
    y = sum(answer(([w * w / 3], [1, 0.04 * w, w * w]), STEPS) for w in (0.05, 0.21, 0.6))
    found = identify((STEPS, y + 0.01 * white(1000)), period=1)
    assert np.abs(found.poles[::2]) == pytest.approx([0.05, 0.21, 0.6], rel=0.002)


@pytest.mark.parametrize(("period", "hertz"), [(1e-3, 50.02), (1.0, 0.173)])
def test_hum_is_no_resonance_but_a_swing_is(period, hertz):
    hum = 0.03 * np.sin(2 * np.pi * hertz * period * np.arange(1000) + 1)
    found = identify((STEP, answer(([2], [150, 1]), STEP, 0.003) + hum), period=period)
    assert found.poles * period == pytest.approx([-1 / 150], rel=0.005)
    assert "Hum at" in found.notes[0]
    swing = answer(([0.1], [1, 1e-4, 0.1]), STEP, 0.003)
    assert abs(identify((STEP, swing), period=period).poles[0]) * period == pytest.approx(
        0.1**0.5, 1e-3
    )


def test_a_long_record_is_fitted_whole():
    u = 1.0 * (np.arange(200_000) > 20_000)
    found = identify((u, answer(([1], [3e4, 1]), u, 0.01)), period=1)
    assert [found.steady_gain, *found.poles] == pytest.approx([1, -1 / 3e4], rel=1e-3)


def test_a_model_is_validated_on_data_at_another_rate():
    t = np.arange(500) / 2
    np.savez("fine.npz", t=t, u=STEP[:500], y=answer(INVERSE, STEP[:500], period=0.5))
    np.savez("data.npz", t=np.arange(1000), u=STEPS, y=answer(INVERSE, STEPS, 0.01))
    assert identify("data.npz", validate="fine.npz").validation.fit > 0.995


def test_a_plant_that_runs_away_is_noticed():
    source = STEP, answer(([0.01], [1, -0.005]), STEP, 0.01)
    assert "Give --unstable" in identify(source, period=1).notes[0]
    assert identify(source, period=1, unstable=True).poles == pytest.approx([0.005], rel=1e-3)


def test_an_output_that_does_not_answer_is_refused():
    with pytest.raises(InputError, match="above the noise"):
        identify((STEP, white(1000)), period=1)


def test_either_domain_can_be_asked_for():
    u = white(600)
    for domain in ("time", "frequency"):
        found = identify((u, answer(([1], [5, 1]), u, 1e-3)), period=1, domain=domain)
        assert (found.domain, found.poles) == (domain, pytest.approx([-0.2], rel=0.01))
        assert abs(found.steady_gain - 1) < 3 * found.steady_gain_deviation < 0.02


def moved(plant, feedback, **driver):
    reference = {"kind": "move", "height": 1, "time": 0.3, "start": 0.1}
    tables = {"loop": {"period": 0.002, "duration": 2}, "plant": plant, "reference": reference}
    return forerun.simulate(tables | {"feedback": feedback, "driver": driver})


@pytest.mark.parametrize(
    "driver", [{"output_noise": 1e-3}, {"input_noise": 0.02, "output_step": 1e-4}]
)
def test_one_move_in_closed_loop_gives_the_plant(driver):
    servo = moved({"num": [240], "den": [1, 10, 0]}, {"kp": 4, "ki": 10, "kd": 0.15}, **driver)
    found = identify(servo)
    assert [found.gain, found.poles[0]] == pytest.approx([240, -10], rel=0.03)
    assert len(found.zeros) == 0 and abs(found.poles[1]) < 0.05


def test_one_move_shows_that_a_levitated_plant_is_unstable():
    maglev = moved(
        {"num": [400], "den": [1, 0, -400]}, {"kp": 6, "ki": 30, "kd": 0.2}, output_noise=1e-4
    )
    assert "Give --unstable" in identify(maglev).notes[0]
    assert identify(maglev, unstable=True).poles == pytest.approx([-20, 20], rel=0.01)


def test_friction_in_a_linear_fit_brings_a_note_and_is_fitted_on_request():
    plant, feedback = {"num": [240], "den": [1, 10, 0]}, {"kp": 4, "ki": 10, "kd": 0.15}
    servo = moved(plant, feedback, friction=0.15, output_step=1e-3)
    assert "--friction" in " ".join(identify(servo).notes)
    body = identify(servo, friction=True).rigid_body
    assert [body.mass, body.viscous, body.coulomb] == pytest.approx(
        [1 / 240, 1 / 24, 0.15], rel=0.03
    )


def test_a_rigid_body_is_found_with_its_offset_and_a_delay():
    t = np.arange(6000) * 1e-3

    def motion(t, derivative):
        waves = [(0.1, 3.0), (0.02, 11.0)]
        return sum(a * w**derivative * np.sin(w * t + derivative * np.pi / 2) for a, w in waves)

    late = t + 0.004
    u = 5 * motion(late, 2) + 3 * motion(late, 1) + 2 * np.sign(motion(late, 1)) - 0.7
    found = identify((u, motion(t, 0) + 1e-6 * white(6000)), period=1e-3, hold=False, friction=True)
    assert list(found.as_dict()["rigid_body"].values()) == pytest.approx([5, 3, 2, -0.7], rel=0.02)
    assert found.delay == pytest.approx(0.004, abs=4e-4)
    with pytest.raises(InputError, match="Check that --"):
        identify((white(6000), motion(t, 0)), period=1e-3, friction=True)
    with pytest.raises(InputError, match="takes --delay"):
        identify((u, motion(t, 0)), friction=True, order=2)
