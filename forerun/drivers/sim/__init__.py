"""The simulated double of a rig."""

from forerun.drivers.sim.device import SimulatedDevice
from forerun.drivers.sim.options import Options
from forerun.plan import Plan

__all__ = ["Options", "SimulatedDevice", "open_device"]


def open_device(options: Options, plan: Plan) -> SimulatedDevice:
    return SimulatedDevice(plan.double, plan.period, plan.first_tick)
