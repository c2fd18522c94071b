"""Friction and offset, and live changes to a feedforward's gains.

result = friction · direction(reference's velocity) + offset
"""

import numpy as np

from forerun import plan
from forerun.controllers.generator import Generator, build_generator, generate
from forerun.controllers.linear import Matrix, build_matrix, copy
from forerun.controllers.shaper import Shaper
from forerun.native import Doubles, Int64s, Struct, address_of, compiled, compiled_apart, indices
from forerun.plan.players import gain_columns
from forerun.waveform import Waveform

# The shaper's lags never quite come to rest, so below this share of their top speed they count so.
ARRIVED = 1e-3
# Of a step each tick: slower than any move's top speed, and far above what the last has left.
CRAWL = 1e-6


class Gains(Struct):
    inputs: int
    outputs: int
    width: int
    friction_column: int
    table: Doubles  # as the plan's Feedforward.gains
    weights: Matrix  # the player's own, if the linear gains are its weights
    places: Int64s  # where that stores each of them
    velocity: Generator
    preview: float
    friction_velocity: Doubles
    still: Doubles
    top_speed: Doubles  # of the shaper's present move
    held: Doubles  # the shaper's input at the tick before
    result: Doubles


def build_gains(
    feedforward: plan.Feedforward, compensation: plan.Compensation, reference: Waveform
) -> Gains:
    inputs, outputs = compensation.friction.shape
    linear = gain_columns("friction", outputs).start
    numbered = build_matrix(np.arange(1.0, inputs * linear + 1).reshape(inputs, linear))
    return Gains(
        inputs=inputs,
        outputs=outputs,
        width=feedforward.gains.shape[1],
        friction_column=linear,
        table=feedforward.gains,
        places=np.argsort(numbered.entries)[-inputs * linear :],
        velocity=build_generator(reference.derivative()),
        preview=compensation.preview,
        friction_velocity=compensation.friction_velocity,
        still=compensation.still,
        top_speed=np.zeros(outputs),
        held=np.zeros(outputs),
        result=compensation.offset.copy(),
    )


@compiled
def _shaped_velocity(gains: Gains, shaper: Shaper, channel: int) -> float:
    velocity, step = (
        shaper.state[gains.outputs + channel],
        shaper.held[channel] - gains.held[channel],
    )
    if step and shaper.measured[channel] < 0:  # a new move, which may be far smaller than the last
        gains.top_speed[channel] = max(abs(velocity), CRAWL * abs(step) / shaper.period)
    gains.held[channel] = shaper.held[channel]
    gains.top_speed[channel] = max(gains.top_speed[channel], abs(velocity))
    return velocity if abs(velocity) > ARRIVED * gains.top_speed[channel] else 0.0


@compiled_apart
def step_gains(gains: Gains, t: float, shaper: Shaper) -> Doubles:
    velocities = generate(gains.velocity, t + gains.preview)
    for i in indices(gains.inputs):
        gains.result[i] = gains.table[(i + 1) * gains.width - 1]
    for channel in indices(gains.outputs):
        velocity = velocities[channel]
        if shaper.active and shaper.order > 1:
            velocity += _shaped_velocity(gains, shaper, channel)
        if abs(velocity) > gains.still[channel]:
            direction = velocity / max(abs(velocity), gains.friction_velocity[channel])
            for i in indices(gains.inputs):
                friction = gains.table[i * gains.width + gains.friction_column + channel]
                gains.result[i] += friction * direction
    return gains.result


@compiled_apart
def set_feedforward_gains(gains: Gains, table: Doubles) -> None:
    """`gains` is null for a feedforward that has none."""
    if not address_of(gains):
        return
    copy(table, gains.table, gains.inputs * gains.width)
    if address_of(gains.weights):
        for i in indices(gains.inputs):
            for column in indices(gains.friction_column):
                place = gains.places[i * gains.friction_column + column]
                gains.weights.entries[place] = table[i * gains.width + column]
