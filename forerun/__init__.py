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
    from forerun.workflow.checking import check
    from forerun.workflow.comparison import compare
    from forerun.workflow.design import design, simulate
    from forerun.workflow.export import export
    from forerun.workflow.identify import identify
    from forerun.workflow.learning import learn
    from forerun.workflow.running import run
    from forerun.workflow.sweeping import sweep
    from forerun.workflow.tuning import tune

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
    "check": "workflow.checking",
    "compare": "workflow.comparison",
    "design": "workflow.design",
    "error_responses": "offline_design.transfer",
    "export": "workflow.export",
    "identify": "workflow.identify",
    "learn": "workflow.learning",
    "report": "views.report",
    "run": "workflow.running",
    "simulate": "workflow.design",
    "sweep": "workflow.sweeping",
    "tune": "workflow.tuning",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'forerun' has no attribute {name!r}")
    return getattr(importlib.import_module(f"forerun.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
