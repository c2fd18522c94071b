"""`run`."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from forerun.drivers import driver_options
from forerun.drivers.lock import hold
from forerun.errors import InputError
from forerun.outputs import fresh_name
from forerun.plan import Plan
from forerun.recording.writer import Recorder
from forerun.runtime.attendant import Attendant
from forerun.runtime.child import LoopProcess
from forerun.runtime.result import Result
from forerun.runtime.simulation import simulate_plan
from forerun.runtime.supervisor import Supervisor
from forerun.runtime.telemetry import Publisher
from forerun.workflow.design import output_path, runnable_plan
from forerun.workflow.loading import PathLike, Source
from forerun.workflow.overrides import Overrides
from forerun.workflow.prediction import shortened

# A run up to this long is predicted whole; that takes about a tenth of a second.
_PREDICTED_TICKS = 1_500_000


def run(
    experiment: Source,
    output: PathLike | None = None,
    *,
    overrides: Overrides | None = None,
    overwrite: bool = False,
    allow_code: bool = False,
    publish: str | None = None,
    yes: bool = False,
) -> Result:
    """Run in real time on the experiment's driver, and return when the device is safe again.

    A fault or Ctrl-C does not raise: see the result's `fault` and `stop_reason`.

    Args:
        experiment: As for `design`.
        output: The recording. By default a new file in the working folder.
        allow_code: Let a plan or recording file run the user's code that it names.
        publish: The ZeroMQ endpoint of the telemetry; by default port 9872 on loopback.
        yes: Consent to energise hardware. Without it, a hardware driver is refused.
    """
    return run_attended(
        experiment,
        output,
        overrides=overrides,
        overwrite=overwrite,
        allow_code=allow_code,
        publish=publish,
        confirm=lambda _: yes,
    )


def run_attended(
    experiment: Source,
    output: PathLike | None = None,
    *,
    overrides: Overrides | None = None,
    overwrite: bool = False,
    allow_code: bool = False,
    publish: str | None = None,
    confirm: Callable[[Plan], bool],
    attendants: Sequence[Attendant] = (),
    process: LoopProcess | None = None,
    stalls: Mapping[float, float] | None = None,
) -> Result:
    """`run`, for those who follow it as it goes.

    Args:
        confirm: Asked before a hardware device is opened.
        process: A loop process that was started early. It is closed here.
        stalls: If given, the loop runs on a virtual clock with this lateness.
    """
    with ExitStack() as cleanup:
        process = process or LoopProcess()
        cleanup.callback(process.close)
        path = output_path(output, overwrite)
        publisher = cleanup.enter_context(Publisher(publish))
        plan = runnable_plan(experiment, overrides, allow_code, on_device=True)
        predicted = _predict(plan)
        if plan.driver.hardware and not confirm(plan):
            raise InputError(
                f"This run would energise hardware through the {plan.driver.kind} driver, and was "
                "not confirmed. Give --yes, or yes=True."
            )
        declared = driver_options(plan).declare(plan.period, plan.inputs, plan.outputs)
        cleanup.enter_context(hold(declared.resources))
        cleanup.callback(process.close)  # the device must be closed before the lock goes
        exchange, host = process.prepare(plan, stalls)
        path = path or fresh_name(re.sub(r"[^\w.-]+", "-", plan.name).strip(".-")[:80] or "run")
        recorder = Recorder(path, plan, host, overwrite)
        cleanup.callback(recorder.close)
        supervisor = Supervisor(plan, process, exchange, host, recorder, [publisher, *attendants])
        return supervisor.run(predicted)


def _predict(plan: Plan) -> dict[str, Any]:
    """What the plan gives on the double when no tick is missed."""
    plan = shortened(plan, _PREDICTED_TICKS if plan.ticks else 20_000)
    result = simulate_plan(plan, keep=False, intersample=(plan.ticks or 0) <= 50_000)
    figures = result.as_dict()
    keys = ("ticks", "max_error", "rms_error", "max_intersample_error", "peak_input", "stop_reason")
    return {key: figures[key] for key in keys if key in figures}
