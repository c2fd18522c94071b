"""The input that the sensors' steps and noise cause through the feedback."""

import math
from dataclasses import dataclass

import numpy as np

from forerun.arrays import Floats
from forerun.offline_design.feedback import behind_queue, controller_system
from forerun.offline_design.linear import evaluate
from forerun.offline_design.model import sampled_response
from forerun.offline_design.stability import frequency_grid
from forerun.plan import Feedback, SampledPlant

#: Noise counts as this many standard deviations.
NOISE_PEAK = 3.0


@dataclass(frozen=True, eq=False)
class Sensing:
    """The sensors, and how much of their faults the inputs may be given.

    Attributes:
        step, noise: Each output's quantisation, and the standard deviation of its white noise.
        most: For each input, what one step and three deviations may cause together.
    """

    step: Floats
    noise: Floats
    most: Floats

    @property
    def is_ideal(self) -> bool:
        return not (self.step.any() or self.noise.any())


def caused_input(
    plant: SampledPlant, feedback: Feedback, period: float, sensing: Sensing
) -> tuple[Floats, Floats]:
    """For each input: its jump when every reading moves by one step, and its deviation by noise."""
    controller, plant = controller_system(feedback, period), behind_queue(plant, feedback)
    angles = frequency_grid(plant.system, controller, delay_ticks=plant.delay_ticks)
    c = evaluate(controller, np.exp(1j * angles))
    closed = np.linalg.solve(np.eye(c.shape[1]) + c @ sampled_response(plant, angles), c)
    power = np.trapezoid(np.abs(closed) ** 2 @ sensing.noise**2, angles, axis=0) / math.pi
    return np.abs(controller.d) @ sensing.step, np.sqrt(power)
