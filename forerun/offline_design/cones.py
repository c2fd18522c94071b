"""Convex programs, solved by Clarabel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from forerun.arrays import Floats

Sparse = Any  # a scipy.sparse array, which is imported only where it is needed


def solve_cones(
    cost: Floats,
    rows: Sparse,
    constants: Floats,
    *,
    zero: int = 0,
    nonnegative: int = 0,
    second_order: Sequence[int] = (),
    curvature: Sparse = None,
) -> Floats | None:
    """The x with the least cost·x + x·curvature·x/2, or None if none is found.

    rows·x + constants must lie in the cones: first so many `zero` entries, then so many
    `nonnegative` ones, then groups of the sizes in `second_order`, whose first entry bounds the
    norm of the others.
    """
    import clarabel
    import scipy.sparse as sparse

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    cones = [clarabel.ZeroConeT(zero), clarabel.NonnegativeConeT(nonnegative)]
    cones += map(clarabel.SecondOrderConeT, second_order)
    upper = sparse.csc_matrix((len(cost),) * 2 if curvature is None else sparse.triu(curvature))
    solver = clarabel.DefaultSolver(
        upper, cost, sparse.csc_matrix(-rows), constants, cones, settings
    )
    result = solver.solve()
    solved = result.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
    return np.array(result.x) if solved else None
