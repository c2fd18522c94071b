"""Reads a Tape at any index, so that a skipped tick never shifts it."""

import numpy as np

from forerun import plan
from forerun.controllers.generator import Generator, build_generator, generate
from forerun.native import Doubles, Struct, address_of, compiled, indices, offset


class Reel(Struct):
    columns: int
    rows: int
    first: int
    cycle_rows: int
    samples: Doubles
    cycle_rise: Doubles
    tail: Generator
    zeros: Doubles
    risen: Doubles


def build_reel(tape: plan.Tape) -> Reel:
    return Reel(
        columns=tape.columns,
        rows=len(tape.samples),
        first=tape.first,
        cycle_rows=tape.cycle_rows,
        samples=tape.samples,
        cycle_rise=tape.cycle_rise if len(tape.cycle_rise) else np.zeros(tape.columns),
        tail=build_generator(tape.tail) if tape.tail else None,
        zeros=np.zeros(tape.columns),
        risen=np.zeros(tape.columns),
    )


@compiled
def read_reel(reel: Reel, index: int, t: float) -> Doubles:
    """The row at `index`, whose first tick is at time `t`."""
    row = index - reel.first
    if 0 <= row < reel.rows:
        return offset(reel.samples, row * reel.columns)
    if row >= 0 and reel.cycle_rows:
        cycles = (row - reel.rows) // reel.cycle_rows + 1
        source = offset(reel.samples, (row - cycles * reel.cycle_rows) * reel.columns)
        for column in indices(reel.columns):
            reel.risen[column] = source[column] + cycles * reel.cycle_rise[column]
        return reel.risen
    if row >= 0 and address_of(reel.tail):
        return generate(reel.tail, t)
    return reel.zeros
