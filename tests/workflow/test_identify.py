from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.signal

import forerun
from forerun.workflow.commands.identify import identify
from tests.offline_design.identification.plants import (
    PERIOD,
    RIG,
    answer,
    held,
    largest_error,
    response,
    response_of,
    white,
)


def rig(**tables):
    """The design's model is wrong on purpose: identification must not look at it."""
    return {
        "loop": {"period": PERIOD, "duration": 80},
        "plant": {"num": [1], "den": [1, 1]},
        "excitation": {"kind": "multisine", "band": [0.1, 20], "period": 10, "amplitude": 1},
        "driver": {"plant": {"num": RIG[0], "den": RIG[1]}, "output_noise": 1e-5},
    } | tables


def test_the_stage_is_found_to_a_part_in_ten_thousand_without_its_model():
    result = forerun.simulate("stage-identify", overrides={"driver.delay": "530 us"})
    known = replace(result.plan)
    for secret in ("double", "model"):
        object.__setattr__(known, secret, None)
    found = identify(SimpleNamespace(plan=known, signals=result.signals), order=8, zeros=6)
    stage, hertz = result.plan.double.plant.system, np.geomspace(0.5, 1000, 500)
    true = response(stage.zeros, stage.poles, stage.gain, 0, hertz)
    assert np.abs(response_of(found, hertz) / true - 1).max() < 1e-4
    assert (found.delay, found.response.io_delay) == (0, 530e-6)
    assert (found.suggested.order, found.suggested.zeros) == (8, 6)


@pytest.mark.parametrize("kind", ["chirp", "prbs"])
def test_every_excitation_gives_the_plant_and_its_own_delay(kind):
    tables = rig()
    tables["excitation"]["kind"] = kind
    overrides = {"driver.plant.delay": "23 ms", "driver.delay": "4 ms"}
    found = identify(forerun.simulate(tables, overrides=overrides), order=2, zeros=1)
    assert largest_error(found, delay=0.023) < 1e-4


def test_missed_ticks_and_stale_readings_cost_little():
    result = forerun.simulate(rig())
    samples, rng = result.signals, np.random.default_rng(0)
    ran = np.convolve(rng.random(len(samples)) < 0.01, np.ones(6), "same") == 0
    ran[0] = True
    u = samples.u[np.maximum.accumulate(np.where(ran, np.arange(len(ran)), 0)), 0]
    y = np.where(rng.random(len(u)) < 0.02, np.nan, answer(u, 1e-5))
    signals = replace(samples, u=u[:, None], y=y[:, None])[ran]
    found = identify(SimpleNamespace(plan=result.plan, signals=signals), order=2, zeros=1)
    assert largest_error(found) < 1e-4
    assert "missing" in found.notes[0]


def test_one_pair_of_several_channels_is_picked():
    plant = {"A": [[-1, 0], [0, -5]], "B": [[1, 0], [0, 3]], "C": [[1, 1], [0, 2]]}
    tables = rig(plant=plant | {"D": [[0, 0], [0, 0]]}, driver={})
    result = forerun.simulate(tables, overrides={"excitation.input": 2})
    with pytest.raises(forerun.InputError, match="Give --y a number from 1 to 2"):
        identify(result)
    assert largest_error(identify(result, y=2, order=1, zeros=0), ([6], [1, 5])) < 1e-6


def write_table(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")
    return name


def test_a_table_gives_its_period_and_its_columns_by_name():
    u = white(600)
    path = write_table(
        "a.csv", "t [ms],pos [mm],other,amps", 10 * np.arange(600), 1e3 * answer(u), -u, u
    )
    with pytest.raises(forerun.InputError, match="--u and --y"):
        identify(path)
    assert largest_error(identify(path, u="amps", y="pos", order=2, zeros=1)) < 1e-3


def test_without_times_a_sample_is_a_second_and_that_is_said():
    u = white(600)
    found = identify(write_table("a.csv", "volts,metres", u, answer(u)), order=2, zeros=1)
    assert found.zeros == pytest.approx([PERIOD / 0.1864], rel=1e-3)
    assert "--period" in found.notes[0]


def test_uneven_stamps_lost_rows_and_two_rates_are_taken_as_they_come():
    def lag(t):
        return 2 * (1 - np.exp(-(t - 10.5).clip(0) / 30))

    t = np.delete(np.cumsum(np.random.default_rng(0).uniform(0.8, 1.2, 300)), [50, 51, 52, 200])
    t[9] = 10.5
    path = write_table("a.csv", "t,u,y", t, t >= 10.5, lag(t) + 0.002 * white(len(t)))
    slow, fast = np.arange(0, 200, 1.5), np.arange(0, 200, 0.5)
    logs = {"u": (slow, 1.0 * (slow >= 10.5)), "y": (fast, lag(fast))}
    scipy.io.savemat(
        "b.mat", {k: {"time": v[0], "signals": {"values": v[1]}} for k, v in logs.items()}
    )
    for source, words in ((path, "uneven"), ("b.mat", "at 1.5 s was resampled at 500 ms")):
        found = identify(source)
        assert [found.steady_gain, *found.poles] == pytest.approx([2, -1 / 30], rel=0.005)
        assert found.delay < 0.1 and words in found.notes[0]


def test_a_column_that_could_be_the_time_is_named():
    u = white(600)
    path = write_table("a.csv", "clock,u,y", 0.01 * np.arange(600), u, answer(u))
    assert '"clock" rises by 0.01 a row' in identify(path, order=2, zeros=1).notes[0]


def test_only_the_lines_that_were_excited_are_fitted():
    """The measured input has a ragged floor, which repeats but never reached the plant."""
    omegas, t = 2 * np.pi * np.arange(2, 30) / 5, np.arange(500) * PERIOD
    waves = np.exp(1j * (np.outer(t, omegas) + 10 * white(28)))
    u, y = (
        waves.sum(axis=1).real + 0.4 * white(500),
        (waves @ scipy.signal.freqs(*RIG, omegas)[1]).real,
    )
    found = identify((np.tile(u, 6), np.tile(y, 6)), period=PERIOD, hold=False, order=2, zeros=1)
    assert found.as_dict()["band"] == pytest.approx([0.4, 5.8])
    assert largest_error(found) < 0.03


def test_a_response_is_known_by_its_headings():
    hertz = np.geomspace(0.05, 20, 40)
    value = scipy.signal.freqz(*held(), 2 * np.pi * hertz * PERIOD)[1]
    path = write_table(
        "a.csv", "f [Hz],mag [dB],phase [rad]", hertz, 20 * np.log10(abs(value)), np.angle(value)
    )
    assert largest_error(identify(path, order=2, zeros=1, period="10 ms")) < 1e-6


U = white(200)
HERTZ = np.arange(1.0, 31)


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        ((U, U), {"order": 0}, "--order must be"),
        ((U, U), {"order": 2, "zeros": 3}, "--zeros must be"),
        ((U, U), {"band": (5, 1)}, "LOW less than HIGH"),
        ((U, U), {"band": (5, 6)}, "only 0 frequencies"),
        ((U, U), {"delay": "-1"}, "0 or more"),
        ((U, U), {"period": 0}, "more than 0"),
        ((U, U), {"method": "lm"}, "no --method"),
        ((U, U), {"domain": "tim"}, 'Did you mean "time"'),
        ((HERTZ, 1j * HERTZ), {"friction": True}, "one position in time"),
        ((U, U), {"output": "model.csv"}, "use --y"),
        ((U, U[1:]), {}, "one length"),
        ((U[:9], U[:9]), {}, "9 samples"),
        ((0 * U, U), {}, "input never changes"),
        ((U * np.nan, U), {}, "finite"),
        (7, {}, "give a file"),
        ("absent.csv", {}, "absent.csv"),
        ((HERTZ, 1j * HERTZ), {"method": "svf"}, "needs a time series"),
        ((HERTZ, 1j * HERTZ), {"order": 20}, "needs 6"),
        ((HERTZ, 1j * HERTZ), {"period": 1}, "above half the rate"),
    ],
)
def test_bad_input_is_refused_with_its_cause(source, options, words):
    with pytest.raises(forerun.InputError, match=words):
        identify(source, **options)


def test_the_measurements_are_never_overwritten():
    np.savez("data.npz", u=U, y=answer(U))
    before = Path("data.npz").read_bytes()
    with pytest.raises(forerun.InputError, match="holds the measurements"):
        identify("data.npz", "data.npz", overwrite=True)
    assert Path("data.npz").read_bytes() == before
