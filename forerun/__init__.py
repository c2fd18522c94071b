"""Real-time feedforward and feedback control for plants with unstable zeros.

    import forerun

    result = forerun.simulate("stage", overrides={"feedforward.method": "zpetc"})
    print(result.max_error, result.signals.u.shape)

What `__all__` lists is public, with the documented attributes of what it returns.
"""

import importlib
from typing import TYPE_CHECKING, Any

from forerun.errors import DesignError, DeviceError, ForerunError, InputError
from forerun.version import __version__

if TYPE_CHECKING:
    from forerun.offline_design.transfer import error_responses
    from forerun.plan import Plan
    from forerun.recording.reader import Recording
    from forerun.recording.samples import Samples
    from forerun.runtime.live.live_run import LiveRun
    from forerun.runtime.live.subscriber import Subscriber
    from forerun.runtime.result import Result
    from forerun.views.report import report
    from forerun.workflow.commands.check import check
    from forerun.workflow.commands.compare import compare
    from forerun.workflow.commands.design import design, simulate
    from forerun.workflow.commands.export import export
    from forerun.workflow.commands.generate import generate
    from forerun.workflow.commands.identify import identify
    from forerun.workflow.commands.learn import learn
    from forerun.workflow.commands.run import run
    from forerun.workflow.commands.sweep import sweep
    from forerun.workflow.commands.tune import tune

__all__ = [
    "DesignError",
    "DeviceError",
    "ForerunError",
    "InputError",
    "LiveRun",
    "Plan",
    "Recording",
    "Result",
    "Samples",
    "Subscriber",
    "__version__",
    "check",
    "compare",
    "design",
    "error_responses",
    "export",
    "generate",
    "identify",
    "learn",
    "report",
    "run",
    "simulate",
    "sweep",
    "tune",
]

# Imported on first use, so that `forerun --help` and the loop's process load only what they need.
_HOMES = {
    "LiveRun": "runtime.live.live_run",
    "Plan": "plan",
    "Recording": "recording.reader",
    "Result": "runtime.result",
    "Samples": "recording.samples",
    "Subscriber": "runtime.live.subscriber",
    "check": "workflow.commands.check",
    "compare": "workflow.commands.compare",
    "design": "workflow.commands.design",
    "error_responses": "offline_design.transfer",
    "export": "workflow.commands.export",
    "generate": "workflow.commands.generate",
    "identify": "workflow.commands.identify",
    "learn": "workflow.commands.learn",
    "report": "views.report",
    "run": "workflow.commands.run",
    "simulate": "workflow.commands.design",
    "sweep": "workflow.commands.sweep",
    "tune": "workflow.commands.tune",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'forerun' has no attribute {name!r}")
    return getattr(importlib.import_module(f"forerun.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
