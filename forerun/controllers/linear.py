"""Matrices, discrete state-space systems and delay lines."""

import numpy as np

from forerun.arrays import Floats
from forerun.native import Doubles, Struct, compiled, indices, offset
from forerun.native.intrinsics import combine_4_rows, combine_8_rows, combine_12_rows
from forerun.plant import StateSpace

_LINE = 8  # numbers in a cache line
_BLOCK = 12
# A pole this near to z = 1 is an integrator's.
_INTEGRATING = 1e-6


def aligned_zeros(count: int) -> Floats:
    """At least `count` zeros, which fill whole cache lines."""
    size = max(-(-count // _LINE), 1) * _LINE
    spare = np.zeros(size + _LINE)
    start = -(spare.ctypes.data // 8) % _LINE
    return spare[start : start + size]


class Matrix(Struct):
    """Stored column by column in blocks of 12 rows. The last block may have 4 or 8."""

    rows: int
    columns: int
    entries: Doubles


def build_matrix(matrix: Floats) -> Matrix:
    padded = np.pad(matrix, ((0, -len(matrix) % 4), (0, 0)))
    entries, columns = aligned_zeros(padded.size), padded.shape[1]
    for row in range(0, len(padded), _BLOCK):
        block = padded[row : row + _BLOCK]
        entries[row * columns : row * columns + block.size] = block.T.ravel()
    return Matrix(rows=len(padded), columns=columns, entries=entries)


def dense(matrix: Matrix, rows: int) -> Floats:
    """The matrix that was built, which had so many `rows`."""
    stored, columns = np.asarray(matrix.entries), matrix.columns
    blocks = [
        stored[row * columns : min(row + _BLOCK, matrix.rows) * columns].reshape(columns, -1).T
        for row in range(0, matrix.rows, _BLOCK)
    ]
    return np.vstack(blocks)[:rows]


@compiled
def multiply(matrix: Matrix, vector: Doubles, result: Doubles) -> None:
    """`result` must come from `aligned_zeros`, since the rows that pad the matrix are written too."""
    rows, columns, entries = matrix.rows, matrix.columns, matrix.entries
    while rows > _BLOCK:
        combine_12_rows(entries, vector, columns, result)
        rows, entries, result = (
            rows - _BLOCK,
            offset(entries, _BLOCK * columns),
            offset(result, _BLOCK),
        )
    # The last block is kept out of that loop, which costs more to set up than a small product.
    if rows == _BLOCK:
        combine_12_rows(entries, vector, columns, result)
    elif rows == 8:
        combine_8_rows(entries, vector, columns, result)
    elif rows == 4:
        combine_4_rows(entries, vector, columns, result)


@compiled
def copy(source: Doubles, target: Doubles, count: int) -> None:
    for i in indices(count):
        target[i] = source[i]


@compiled
def minmod(a: float, b: float) -> float:
    """The one that is nearer to 0, or 0 if their signs differ."""
    return min(max(a, min(b, 0.0)), max(b, 0.0))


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


def resting_states(system: StateSpace) -> Floats:
    """Where a lasting 1 on each input leaves the states, as (state, input), with integrators at 0."""
    leak = np.eye(system.order) - system.a
    with np.errstate(all="ignore"):
        inverse = np.linalg.pinv(leak + _INTEGRATING * np.eye(system.order), rcond=0)
        return np.asarray(inverse @ inverse @ leak @ system.b)


def settled_states(system: StateSpace) -> Floats:
    """The same, but all at 0 for an input whose step gives no kick."""
    states = resting_states(system)
    with np.errstate(all="ignore"):
        steady, sudden = (np.abs(u).sum(axis=0) for u in (system.c @ states + system.d, system.d))
    return np.where(steady < sudden, states, 0.0)


@compiled
def settle_system(system: System, settled: Doubles, port: int, value: float) -> None:
    """Begin as if that input had always had `value`. `settled` has the states of each in turn."""
    for state in indices(system.states):
        system.present[state] += value * settled[port * system.states + state]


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


class DelayLine(Struct):
    """The last `rows` vectors that were pushed."""

    rows: int
    width: int
    newest: int
    values: Doubles


def build_delay_line(rows: int, width: int) -> DelayLine:
    return DelayLine(rows=rows, width=width, values=np.zeros(rows * width))


@compiled
def push(line: DelayLine) -> Doubles:
    """Make room for a new vector, and return where to put it."""
    line.newest = line.newest + 1 if line.newest + 1 < line.rows else 0
    return offset(line.values, line.newest * line.width)


@compiled
def recall(line: DelayLine, age: int) -> Doubles:
    row = line.newest - age
    return offset(line.values, (row if row >= 0 else row + line.rows) * line.width)
