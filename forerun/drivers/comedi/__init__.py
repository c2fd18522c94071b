"""Cards that Linux serves through Comedi, paced by the host's clock."""

from forerun.drivers.comedi.device import ComediDevice
from forerun.drivers.comedi.options import Options
from forerun.plan import Plan

__all__ = ["Options", "open_device"]


def open_device(options: Options, plan: Plan) -> ComediDevice:
    return ComediDevice(options, plan)
