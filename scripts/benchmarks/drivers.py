"""Host time per tick for each driver, beside the plain Python way to the same library.

The cards are the tests' C stand-ins, which answer at once. So these are the costs of the calling
code alone: a real library and its bus add the same time to both sides. Forerun's side is its whole
tick, controller and logging included, and the plain side only reads and writes.
"""

import ctypes
import logging
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from harness import Row, medians, print_rows, row, seconds

import forerun
from forerun.drivers import open_device
from forerun.runtime.engine import Engine
from forerun.runtime.exchange import Exchange
from forerun.runtime.pace import virtual_clock

sys.path.append(str(Path(__file__).parents[2]))
from tests.standins.bench import NI_DEVICE, comedi_bench, nidaqmx_bench
from tests.standins.rigs import wire_analog_rig

TICKS = 2000
EMPTY_DEVICE = "class Device:\n    def read(self): return 0.0\n    def write(self, u): pass\n"

Trial = Callable[[], float]


def in_forerun(driver: dict[str, object]) -> Trial:
    """Each trial opens the device afresh, so that the plain way can have it in between."""
    plan = forerun.design("analog-rig", overrides={"driver": driver, "loop.duration": None})

    def trial() -> float:
        with closing(open_device(plan)) as device:
            exchange = Exchange(plan, 2 * TICKS)
            exchange.rows.fill(0)
            engine = Engine(plan, device, virtual_clock(), exchange)
            device.start()
            engine.run(TICKS)
            taken = seconds(lambda: engine.run(TICKS))
            assert exchange.from_loop.written == 2 * TICKS, engine.stop()
        return taken / TICKS

    return trial


def per_tick(tick: Callable[[], None]) -> float:
    def ticks() -> None:
        for _ in range(TICKS):
            tick()

    return seconds(ticks) / TICKS


def with_tasks() -> float:
    import nidaqmx

    with nidaqmx.Task() as analog_in, nidaqmx.Task() as analog_out:
        analog_in.ai_channels.add_ai_voltage_chan(f"{NI_DEVICE}/ai0")
        analog_out.ao_channels.add_ao_voltage_chan(f"{NI_DEVICE}/ao0")
        analog_in.start()
        analog_out.start()
        return per_tick(lambda: analog_out.write(-0.1 * analog_in.read()))


def with_ctypes(path: Path) -> float:
    from forerun.drivers.comedi import library

    calls, code = library.load(), ctypes.c_uint()
    read, write, into = calls.comedi_data_read, calls.comedi_data_write, ctypes.byref(code)
    with ExitStack() as then:
        device = calls.comedi_open(bytes(path))
        then.callback(calls.comedi_close, device)

        def tick() -> None:
            read(device, 0, 0, 0, 0, into)
            volts = -0.1 * (code.value / 4095 * 20 - 10)
            write(device, 1, 0, 0, 0, round((volts + 5) / 10 * 4095))

        return per_tick(tick)


def compare(name: str, ours: Trial, other: str, theirs: Trial, target: str) -> Row:
    """The ratio is how many times cheaper ours is."""
    us = {key: 1e6 * value for key, value in medians({name: ours, other: theirs}).items()}
    ratio = us[other] / us[name]
    return row(
        f"Tick with {name}: {us[name]:.2f} µs", f"{other}: {us[other]:.2f} µs", ratio, target
    )


def nidaqmx_row(folder: Path) -> Row:
    with nidaqmx_bench(folder) as bench:
        wire_analog_rig(bench)
        driver = {
            "kind": "nidaqmx",
            "device": NI_DEVICE,
            "inputs": [{"channel": "ao0"}],
            "outputs": [{"channel": "ai0"}],
            "enable": {"channel": "port0/line0"},
        }
        ours, plain = in_forerun(driver), "Task.read and Task.write"
        return compare("the NI-DAQmx stand-in", ours, plain, with_tasks, "10 times cheaper")


def comedi_row(folder: Path) -> Row:
    with comedi_bench(folder) as bench:
        wire_analog_rig(bench)
        channels = {"inputs": [{"channel": 0, "range": [-5, 5]}], "outputs": [{"channel": 0}]}
        ours = in_forerun({"kind": "comedi", "device": str(bench.path)} | channels)
        return compare(
            "the Comedi stand-in", ours, "ctypes calls", lambda: with_ctypes(bench.path), "cheaper"
        )


def python_row(folder: Path) -> Row:
    (file := folder / "empty.py").write_text(EMPTY_DEVICE)
    ours, double = in_forerun({"kind": "python", "file": str(file)}), in_forerun({"kind": "sim"})
    logging.disable(logging.WARNING)  # the notice that each opening gives
    try:
        return compare("an empty Python device", ours, "the compiled double", double, "none")
    finally:
        logging.disable(logging.NOTSET)


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        return [each(Path(folder)) for each in (nidaqmx_row, comedi_row, python_row)]


if __name__ == "__main__":
    print_rows(measure())
