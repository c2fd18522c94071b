"""Matrices, discrete state-space systems and delay lines."""

import numpy as np

from forerun.arrays import Floats
from forerun.native import Doubles, Struct, compiled, offset
from forerun.native.intrinsics import LANES, combine_columns
from forerun.plant import StateSpace


def aligned_zeros(count: int) -> Floats:
    """Zeros in whole groups of LANES, which start on a cache line."""
    size = max(-(-count // LANES), 1) * LANES
    spare = np.zeros(size + LANES)
    start = -(spare.ctypes.data // 8) % LANES
    return spare[start : start + size]


class Matrix(Struct):
    """Stored as blocks of LANES rows, each block column by column."""

    blocks: int
    columns: int
    entries: Doubles


def build_matrix(matrix: Floats) -> Matrix:
    rows, columns = matrix.shape
    blocks = -(-rows // LANES)
    padded = np.vstack([matrix, np.zeros((blocks * LANES - rows, columns))])
    entries = aligned_zeros(padded.size)
    entries[: padded.size] = padded.reshape(blocks, LANES, columns).transpose(0, 2, 1).ravel()
    return Matrix(blocks=blocks, columns=columns, entries=entries)


@compiled
def multiply(matrix: Matrix, vector: Doubles, result: Doubles) -> None:
    """`result` must come from `aligned_zeros`: whole blocks are written."""
    columns = matrix.columns
    for block in range(matrix.blocks):
        entries = offset(matrix.entries, block * LANES * columns)
        combine_columns(entries, vector, columns, offset(result, block * LANES))


@compiled
def copy(source: Doubles, target: Doubles, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


class System(Struct):
    """One product gives the next state and the output: [x'; y] = [[a, b], [c, d]]·[x; u]."""

    states: int
    inputs: int
    matrix: Matrix
    present: Doubles
    spare: Doubles


def build_system(system: StateSpace) -> System:
    size = system.order + max(system.inputs, system.outputs)
    return System(
        states=system.order,
        inputs=system.inputs,
        matrix=build_matrix(np.block([[system.a, system.b], [system.c, system.d]])),
        present=aligned_zeros(size),
        spare=aligned_zeros(size),
    )


def looking_ahead(system: StateSpace) -> StateSpace:
    """For a system without feedthrough: the one whose step returns the next tick's output."""
    return StateSpace(system.a, system.b, system.c @ system.a, system.c @ system.b)


@compiled
def system_input(system: System) -> Doubles:
    """Where to put the input before a step."""
    return offset(system.present, system.states)


@compiled
def step_system(system: System) -> Doubles:
    """Move on one tick. The output that is returned lasts until the next input is put."""
    present, following = system.present, system.spare
    multiply(system.matrix, present, following)
    system.present, system.spare = following, present
    return offset(following, system.states)


class History(Struct):
    """The last `rows` vectors that were pushed."""

    rows: int
    width: int
    newest: int
    values: Doubles


def build_history(rows: int, width: int) -> History:
    return History(rows=rows, width=width, values=np.zeros(rows * width))


@compiled
def push(history: History) -> Doubles:
    """Make room for a new vector, and return where to put it."""
    history.newest = history.newest + 1 if history.newest + 1 < history.rows else 0
    return offset(history.values, history.newest * history.width)


@compiled
def recall(history: History, age: int) -> Doubles:
    row = history.newest - age
    return offset(history.values, (row if row >= 0 else row + history.rows) * history.width)
