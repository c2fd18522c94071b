"""Real-time feedforward and feedback control for plants with unstable zeros.

    import forerun

    result = forerun.simulate("stage", overrides={"feedforward.method": "zpetc"})
    print(result.max_error, result.signals.u.shape)

What `__all__` lists is public. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING, Any

from forerun.errors import DesignError, DeviceError, ForerunError, InputError
from forerun.version import __version__

if TYPE_CHECKING:
    from forerun.plan import Plan
    from forerun.recording.reader import Recording
    from forerun.recording.samples import Samples
    from forerun.runtime.result import Result
    from forerun.workflow.design import design, simulate
    from forerun.workflow.export import export
    from forerun.workflow.running import run

__all__ = [
    "DesignError",
    "DeviceError",
    "ForerunError",
    "InputError",
    "Plan",
    "Recording",
    "Result",
    "Samples",
    "__version__",
    "design",
    "export",
    "run",
    "simulate",
]

# Imported on first use, so that `forerun --help` and the loop's process load only what they need.
_HOMES = {
    "Plan": "plan",
    "Recording": "recording.reader",
    "Result": "runtime.result",
    "Samples": "recording.samples",
    "design": "workflow.design",
    "export": "workflow.export",
    "run": "workflow.running",
    "simulate": "workflow.design",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'forerun' has no attribute {name!r}")
    return getattr(importlib.import_module(f"forerun.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
