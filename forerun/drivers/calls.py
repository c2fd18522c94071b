"""A device's C functions, called from Python as the loop would call them."""

import ctypes

import numpy as np

from forerun.arrays import Floats
from forerun.drivers.interface import Device

#: The C type of `read` and `write`.
Transfer = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p)
_Wait = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)


def call_read(device: Device, count: int, y: Floats) -> int:
    """`y` is contiguous, of doubles, with room for the outputs and the measured channels."""
    return int(Transfer(device.read)(device.context.address, count, y.ctypes.data))


def call_write(device: Device, count: int, u: Floats) -> int:
    values = np.ascontiguousarray(u, dtype=float)
    return int(Transfer(device.write)(device.context.address, count, values.ctypes.data))


def call_wait(device: Device, count: int) -> int:
    return int(_Wait(device.wait)(device.context.address, count))
