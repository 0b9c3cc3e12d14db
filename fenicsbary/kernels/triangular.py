"""Triangular solves with eight right-hand sides at a time, so that each entry of the factor is read once for all."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsbary.kernels.jit import kernel
from fenicsbary.kernels.lanes import load, splat, store

Array = NDArray[np.float64]


class Factor(NamedTuple):
    """L D Lᵀ is the matrix with its rows and columns in `order`. L is stored by columns, without its unit diagonal."""

    order: NDArray[np.uint32]
    starts: NDArray[np.int64]
    rows: NDArray[np.uint32]
    entries: Array
    diagonal: Array


@kernel
def solve_factored(factor: Factor, b: Array, x: Array) -> None:
    """Overwrite b (at most one pack of right-hand sides, dof) with the solutions. `x` (dof, lane) is scratch."""
    order, starts, rows, entries, diagonal = factor
    for j in range(len(order)):
        store(x, j, splat(0.0))
        for lane in range(len(b)):
            x[j, lane] = b[lane, order[j]]
    for j in range(len(order)):
        pivot = load(x, j)
        for n in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            store(x, rows[n], load(x, rows[n]) - entries[n] * pivot)
    for j in range(len(order) - 1, -1, -1):
        # Two sums, to halve the chain of dependent additions.
        first, second = load(x, j) * (1 / diagonal[j]), splat(0.0)
        for n in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            first, second = second, first - entries[n] * load(x, rows[n])
        store(x, j, first + second)
    for j in range(len(order)):
        for lane in range(len(b)):
            b[lane, order[j]] = x[j, lane]
