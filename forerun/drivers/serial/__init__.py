"""A microcontroller, or `forerun plant`, on a serial port."""

from forerun.drivers.serial.device import SerialDevice
from forerun.drivers.serial.options import Options
from forerun.plan import Plan

__all__ = ["Options", "SerialDevice", "open_device"]


def open_device(options: Options, plan: Plan) -> SerialDevice:
    return SerialDevice(options, plan)
