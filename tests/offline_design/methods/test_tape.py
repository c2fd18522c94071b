from pathlib import Path

import numpy as np
import pytest

import forerun
from forerun.errors import ForerunError


def play(text, plant=None, **keys):
    Path("u.csv").write_text(text)
    tables = {
        "loop": {"period": 0.1, "duration": 0.6},
        "plant": plant or {"num": [1], "den": [1, 1]},
        "feedforward": {"method": "tape", "file": "u.csv", **keys},
    }
    return forerun.simulate(tables)


@pytest.mark.parametrize(
    ("text", "keys", "first", "expected"),
    [
        ("u\n1\n2\n3\n", {}, 0, [1, 2, 3, 0, 0, 0]),
        ("u\n1\n2\n3\n", {"after": "hold"}, 0, [1, 2, 3, 3, 3, 3]),
        ("u\n1\n2\n3\n", {"repeat": True, "start": "100 ms"}, 0, [0, 1, 2, 3, 1, 2]),
        ("u\n1\n2\n", {"start": -0.1}, -1, [1, 2, 0, 0, 0, 0, 0]),
        ("t,u\n-0.2,1\n-0.1,2\n0,3\n", {}, -2, [1, 2, 3, 0, 0, 0, 0, 0]),
        (
            "t (ms);y;u (mA)\n0;9;1,5\n100;9;2,5\n",
            {"columns": "u"},
            0,
            [1.5e-3, 2.5e-3, 0, 0, 0, 0],
        ),
        ("t,u\n0,0\n0.4,4\n", {"resample": True}, 0, [0, 1, 2, 3, 4, 0]),
        ("t,u\n0,0\n0.2,2\n", {"resample": True, "repeat": True}, 0, [0, 1, 2, 1, 0, 1]),
    ],
)
def test_each_row_is_played_at_its_tick(text, keys, first, expected):
    signals = play(text, **keys).signals
    assert signals.tick[0] == first
    np.testing.assert_allclose(signals.u[:, 0], expected, atol=1e-15)


def test_columns_go_to_the_inputs_in_the_order_asked():
    plant = {"A": [[-1]], "B": [[1, 2]], "C": [[1]]}
    signals = play("t,u1,u2\n0,1,2\n0.1,3,4\n", plant, columns=["u2", 2]).signals
    assert signals.u[:2].tolist() == [[2, 1], [4, 3]]


def test_a_drop_to_zero_that_was_not_asked_for_is_noted():
    assert "drops to 0" in play("u\n1\n2\n").plan.findings["notes"][0]
    assert not play("u\n1\n2\n", after="zero").plan.findings["notes"]
    assert not play("u\n" + "1\n" * 6).plan.findings["notes"]


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("t,u\n0,1\n0.2,2\n", {}, "row 2 is at t = 200 ms.*resample = true"),
        ("t,u\n0.05,1\n0.15,2\n", {}, "row 1 is at t = 50 ms"),
        ("t,u,y\n0,1,1\n0.1,2,2\n", {}, "2 signal.*1 input"),
        ("t,u\n0,1\n0.1,nan\n", {}, "line 3"),
        ("t,u\n-0.2,1\n-0.1,2\n", {"preactuation": 0.1}, "more than preactuation"),
        ("t,u\n100,1\n100.1,2\n", {}, "start = -100"),
        ("t,u\n0,1\n1e9,2\n", {"resample": True}, "beyond the limit"),
        ("t,u\n0,1\n0.13,2\n", {"resample": True, "repeat": True}, "cannot repeat"),
        ("u\n1\n", {"file": None}, "needs an input to play"),
        ("u\n1\n", {"file": "v.csv"}, "no such file"),
    ],
)
def test_a_tape_that_does_not_fit_is_refused(text, keys, message):
    with pytest.raises(ForerunError, match=message):
        play(text, **keys)
