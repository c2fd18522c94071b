"""Opens, starts and closes an NI device, in the order that keeps the amplifier safe."""

import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import nidaqmx.system
import numpy as np
from nidaqmx.errors import DaqError, DaqWarning, Error

from forerun.drivers.channels import build_scaling
from forerun.drivers.interface import Device
from forerun.drivers.nidaqmx import card, library
from forerun.drivers.nidaqmx.edges import Edges
from forerun.drivers.nidaqmx.options import Options
from forerun.drivers.nidaqmx.tasks import Tasks
from forerun.drivers.voltages import AT_RAIL, build_readings, explain_rail
from forerun.errors import DeviceError
from forerun.plan import Plan

# Seconds. The first, beyond two periods, is short enough for a call to fail with NI's own
# message before the supervisor gives the loop up.
_CALL_TIMEOUT = 0.2
_LEAST_WATCHDOG = 0.1
_LONGEST_EXPIRY = 2.0

_log = logging.getLogger("forerun")


@contextmanager
def _as_device_errors() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore", category=DaqWarning):  # of late samples
            yield
    except Error as error:
        raise DeviceError(library.describe_error(error)) from None


def _try_all(*steps: Callable[[], None]) -> None:
    """Take every step, whichever fail, and then raise the first failure."""
    failures = []
    for step in steps:
        try:
            step()
        except Error as failure:
            failures.append(failure)
    if failures:
        raise failures[0]


class DaqmxDevice(Device):
    """Once open it can be read and written, with the amplifier disabled until `start`."""

    context: card.Card

    def __init__(self, options: Options, plan: Plan) -> None:
        library.require_driver()
        self._options, self._period = options, plan.period
        self._timeout = _CALL_TIMEOUT + 2 * plan.period
        self._safe_volts = [
            min(max(each.to_raw(float(safe)), each.range[0]), each.range[1])
            for each, safe in zip(options.inputs, plan.limits.safe_input, strict=True)
        ]
        allowed = 2 * (plan.limits.max_missed_ticks + 1) * plan.period
        self._silence = options.watchdog or max(allowed, _LEAST_WATCHDOG)
        self._tasks = Tasks(options)
        self._watchdog: Any = None
        self._guarded: list[str] = []
        self._line: Any = None
        self._analog_out: Any = None
        self._running: list[Any] = []
        try:
            with _as_device_errors():
                # A chassis reserves its watchdog only before other tasks. Safety comes next,
                # since this may be the supervisor after a kill, and the rest may fail.
                _try_all(self._reserve_watchdog, self._disable, self._write_safe_on_demand)
                self._describe()
                self._prepare(poll=plan.waiting == "spin")
        except BaseException:
            self._tasks.close_all()
            raise

    def _reserve_watchdog(self) -> None:
        if self._options.watchdog == 0:
            return
        line = ["enable"] if self._options.enable else []
        if task := self._tasks.watchdog(self._silence, self._safe_volts):
            self._watchdog, self._guarded = task, [*line, "inputs"]
        elif line and (task := self._tasks.watchdog(self._silence, None)):
            self._watchdog, self._guarded = task, line

    def _despite_expiry(self, write: Callable[[], object]) -> None:
        """An expired watchdog refuses writes, even safe ones, until it is cleared."""
        try:
            write()
        except DaqError as error:
            if error.error_code not in library.WATCHDOG_EXPIRED or not self._watchdog:
                raise
            self._watchdog.clear_expiration()
            write()

    def _set_line(self, enabled: bool) -> None:
        if enable := self._options.enable:
            if not self._line:
                line = self._tasks.line(enable)
                self._despite_expiry(line.start)
                self._line = line
            level = enabled == (enable.active == "high")
            self._line.write(level, timeout=self._timeout)

    def _disable(self) -> None:
        self._despite_expiry(lambda: self._set_line(False))

    def _write_safe(self, task: Any, start: bool = False) -> None:
        volts = np.array(self._safe_volts)
        self._despite_expiry(lambda: task.write(volts, start, self._timeout))

    def _write_safe_on_demand(self) -> None:
        """Such a write returns once the pins have the value, and needs no clock."""
        task = self._tasks.analog_out()
        try:
            self._write_safe(task, start=True)
        finally:
            self._tasks.close(task)

    def _describe(self) -> None:
        options = self._options
        version = nidaqmx.system.System.local().driver_version
        self._facts = {
            "product": nidaqmx.system.Device(options.device).product_type,
            "driver_version": ".".join(map(str, version)),
            "timing": options.timing,
            "watchdog": self._silence if self._watchdog else None,
            "watchdog_guards": self._guarded,
        }
        if self._watchdog or options.watchdog == 0:
            return
        lack = f"{options.device} has no watchdog for " + (
            "the enable line."
            if options.enable
            else "its outputs, and [driver] has no enable line."
        )
        if options.watchdog:
            raise DeviceError(f"{lack} Remove [driver] watchdog to run without one.")
        _log.warning(
            f"{lack} If Forerun is killed outright, the last input stays on the amplifier."
        )

    def _prepare(self, poll: bool) -> None:
        options, tasks, readings = self._options, self._tasks, self._options.readings
        if options.is_clocked:
            tasks.require_single_point()
        analog = [index for index, each in enumerate(readings) if not each.is_counter]
        counters = {i: tasks.encoder(each) for i, each in enumerate(readings) if each.is_counter}
        analog_in = tasks.analog_in([readings[index] for index in analog]) if analog else None
        self._analog_out = tasks.analog_out()
        # The last leads. Counters have no sample clock, so with no analog input it is the output.
        self._running = [*counters.values(), self._analog_out, *([analog_in] if analog else [])]
        if options.is_clocked:
            tasks.share_clock(self._running, self._period, poll)
        functions, clock_rate = library.find_functions()
        self.context = card.Card(
            library=functions,
            analog_in=library.handle(analog_in),
            analog_out=library.handle(self._analog_out),
            pacer=library.handle(self._running[-1]),
            enable=library.handle(self._line),
            timeout=self._timeout,
            readings=build_readings(readings, [each.raw_range for each in options.outputs]),
            analog_count=len(analog),
            analog_channels=analog,
            volts_in=np.zeros(len(analog)),
            encoder_count=len(counters),
            encoders=[
                card.Encoder(
                    task=library.handle(task),
                    channel=index,
                    modulus=2
                    ** nidaqmx.system.Device(options.device_of(readings[index])).ci_max_size,
                    per_count=readings[index].per_count,
                )
                for index, task in counters.items()
            ],
            inputs=build_scaling(options.inputs),
            low=[each.range[0] for each in options.inputs],
            high=[each.range[1] for each in options.inputs],
            volts_out=np.zeros(len(options.inputs)),
            disabled=[bool(options.enable and options.enable.active == "low")],
            edges=Edges(period=self._period * clock_rate),
            result=[0],
            time=[0, 0],
            message=np.zeros(card.MESSAGE_BYTES),
        )
        self.read, self.write = card.read.address, card.write.address
        self.halt = card.halt.address
        self.wait = card.wait.address if options.is_clocked else 0
        self._start_tasks()

    def _start_tasks(self) -> None:
        for task in self._running:
            task.start()
            if task is self._analog_out:
                self._write_safe(task)
        self.context.edges.started = False
        for encoder in self.context.encoders:
            encoder.counts = 0

    def start(self) -> None:
        with _as_device_errors():
            # Started afresh and last, the clock has no unattended edges to complain of.
            for task in reversed(self._running if self._options.is_clocked else []):
                task.stop()
            if self._watchdog:
                self._watchdog.start()
                self.context.watchdog = library.handle(self._watchdog)
            self._set_line(True)
            if self._options.is_clocked:
                self._start_tasks()

    def close(self) -> None:
        if not self._running:
            return
        try:
            with _as_device_errors():
                _try_all(self._disable, self._end_at_safe)
        except DeviceError:
            if self.context.watchdog:  # it is the last resort, and clearing its task disarms it
                time.sleep(min(1.1 * self._silence, _LONGEST_EXPIRY))
            raise
        finally:
            self._running = []
            self._tasks.close_all()

    def _end_at_safe(self) -> None:
        with suppress(DaqError):
            self._write_safe(self._analog_out)
            if self._options.is_clocked:
                library.await_edge(self._running[-1], self._timeout)
                # A wait that was late may have ended at an edge before the write.
                library.await_edge(self._running[-1], self._timeout)
            return
        self._tasks.close(*reversed(self._running))
        self._write_safe_on_demand()

    def explain(self, code: int) -> str:
        if code == AT_RAIL:
            return explain_rail(self.context.readings)
        return library.describe(code, library.decode(self.context.message.tobytes()))

    def facts(self) -> dict[str, object]:
        return dict(self._facts)
