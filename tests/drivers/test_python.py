"""The user's own device."""

import json
from pathlib import Path

import numpy as np
import pytest

import forerun
from forerun.drivers import driver_options, open_device
from forerun.errors import DeviceError, InputError
from tests.standins.rigs import run_on_device
from tests.support import free_endpoint

EXAMPLES = Path(__file__).parents[2] / "examples"
# y[k+1] = 0.9 y[k] + 0.1 u[k]. It logs what it is told, and `read` is each test's own.
DEVICE = """\
import json, sys
import numpy as np
class Device:
    def read(self):
        self.reads += 1
        {read}
    def write(self, u):
        {write}
        self.y = 0.9 * self.y + 0.1 * u[0]
        self.note(u)
    def __init__(self, log="log"):
        self.y, self.reads, self.log = 0.0, 0, log
    def note(self, what):
        with open(self.log, "a") as log: print(json.dumps(what), file=log)
    def start(self): self.note("start")
    def close(self): self.note("close")
"""


def tables(read="return self.y", write="pass", **driver):
    Path("device.py").write_text(DEVICE.format(read=read, write=write))
    return {
        "loop": {"period": 0.01, "duration": 0.5},
        "plant": {"num": [0.1], "den": [1, -0.9], "dt": 0.01},
        "reference": {"kind": "move", "height": 1.0, "time": 0.1},
        "feedforward": {"method": "none"},
        "feedback": {"kp": 2.0},
        "limits": {"input": [-5, 5], "max_missed_ticks": 10_000, "supervisor_timeout": 100},
        "driver": {"kind": "python", "file": "device.py"} | driver,
    }


def log():
    return [json.loads(line) for line in Path("log").read_text().splitlines()]


@pytest.mark.parametrize(
    "read", ["self.y", "[self.y]", "np.array([self.y])", "(np.float64(self.y),)"]
)
def test_a_class_gives_what_the_double_of_its_plant_gives(read):
    plan = forerun.design(tables(f"return {read}"))
    signals, stop = run_on_device(plan)
    assert stop.reason == "completed"
    np.testing.assert_allclose(signals.y, forerun.simulate(plan).signals.y, atol=1e-12)
    assert log()[:2] == [[0], "start"] and log()[-2:] == [[0], "close"]


def test_channels_are_scaled_and_none_is_a_stale_reading():
    experiment = tables(
        "return None if self.reads == 5 else [self.y, 7]",
        inputs=[{"scale": -2.0}],
        outputs=[{"scale": -2.0}],
        measured=[{"offset": 1.0}],
    )
    signals, stop = run_on_device(forerun.design(experiment))
    assert (stop.reason, np.flatnonzero(np.isnan(signals.y)).tolist()) == ("completed", [4])
    assert signals.measured[0, 0] == 8 and signals.y[-1, 0] == pytest.approx(2 / 3, rel=1e-4)
    assert log()[2:-3] == (signals.u / -2).tolist()


@pytest.mark.parametrize(
    ("methods", "words"),
    [
        (
            {"read": "return 0 / (20 - self.reads)"},
            "read raised ZeroDivisionError: division by zero",
        ),
        ({"read": "return sys.exit(4) if self.reads == 20 else 0"}, "read raised SystemExit: 4"),
        ({"write": "assert u[0] < 1, 'too hot'"}, "write raised AssertionError: too hot"),
    ],
)
def test_an_exception_trips_with_its_place_and_the_safe_input_is_written(methods, words):
    _, stop = run_on_device(forerun.design(tables(**methods)))
    line = 6 if "read" in methods else 8
    assert stop.reason == "driver_error"
    assert f"{words} ({Path('device.py').absolute()}, line {line}, in" in stop.message
    assert log()[-3:] == [[0], [0], "close"] and log()[-4][0] > 0


@pytest.mark.parametrize(
    "value", ["[1, 2]", "[]", "'1.5'", "[None]", "1j", "{'y': 1}", "[[1], []]"]
)
def test_a_reading_of_the_wrong_length_or_type_is_an_error(value):
    signals, stop = run_on_device(forerun.design(tables(f"return {value}")))
    assert f"Device.read returned {value}. It must return 1 real number" in stop.message
    assert np.isnan(signals.y).all()


def test_a_safe_input_that_cannot_be_written_is_reported_and_the_class_still_closed():
    with pytest.raises(DeviceError, match="write raised OSError: gone"):
        run_on_device(forerun.design(tables(write="if self.reads > 3: raise OSError('gone')")))
    assert log()[-1] == "close"


@pytest.mark.parametrize(
    ("source", "driver", "words"),
    [
        (None, {"class_name": "Devise"}, 'defines no "Devise". Did you mean "Device"'),
        (None, {"arguments": {"port": 1}}, "unexpected keyword argument 'port'"),
        (None, {"file": "devices.py"}, "devices.py"),
        ("class Device: pass", {}, "needs the methods read"),
        ("\ndef (", {}, r"SyntaxError: .*device.py, line 2"),
        ("import not_installed", {}, r"No module named 'not_installed' \(.*device.py, line 1"),
    ],
)
def test_a_class_that_cannot_be_opened_says_why(source, driver, words):
    plan = forerun.design(tables(**driver))
    if source:
        Path("device.py").write_text(source)
    with pytest.raises((InputError, DeviceError), match=words):
        open_device(plan)


def test_design_and_simulate_never_load_the_file():
    experiment = tables()
    Path("device.py").write_text("open('loaded', 'w')")
    assert forerun.simulate(experiment).stop_reason == "completed"
    assert not Path("loaded").exists()


def test_two_devices_of_one_class_are_told_apart_by_their_arguments():
    def held(**arguments):
        plan = forerun.design(tables(arguments=arguments))
        return driver_options(plan).declare(0.01, 1, 1).resources

    assert held(log="a") == held(log="a") != held(log="b")


def test_an_exception_in_the_loops_process_reaches_the_result(capfd):
    experiment = tables("return 0 / (self.reads < 2)")
    experiment["loop"]["duration"] = "forever"
    result = forerun.run(experiment, yes=True, publish=free_endpoint())
    assert (result.exit_status, log()[-2:]) == (3, [[0], "close"])
    assert "ZeroDivisionError" in result.message and "Traceback" not in capfd.readouterr().err


def test_the_supervisor_secures_the_device_when_its_code_kills_the_loop():
    experiment = tables("return 0 if self.reads < 2 else __import__('os')._exit(1)")
    experiment["loop"]["duration"] = "forever"
    experiment["limits"]["safe_input"] = -1
    result = forerun.run(experiment, yes=True, publish=free_endpoint())
    assert (result.stop_reason, log()[-4:]) == ("loop_lost", [[0], [-1], [-1], "close"])


def test_the_example_runs_and_says_once_whose_code_it_runs(cli):
    done = cli("run", EXAMPLES / "heater.toml", "--json", "--publish", free_endpoint())
    result = json.loads(done.stdout)
    assert result["stop_reason"] == "completed"
    assert result["ticks"] + result["missed_ticks"] == 100
    assert forerun.Recording(result["recording"]).signals.y.max() > 1
    assert done.stderr.count("Running your own device") == 1
