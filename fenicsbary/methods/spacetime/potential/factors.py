"""Batches of Cholesky factors on one rank, which may leave their last dofs to be solved for elsewhere."""

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.jit import packs, specialise
from fenicsbary.kernels.pattern import analyse
from fenicsbary.kernels.triangular import SHIFTS, SIDES, Triangles, factorise, substitute
from fenicsbary.runtime.threads import ThreadPool


class Factors:
    """The factors of symmetric matrices with one pattern, but for the last `kept` dofs of the `order`.

    The `pattern` needs only the entries that lie in the lower triangle in that order. `entries(batch, which)` gives the
    values (entry, lane) at those indices of its data. b is (dof, batch, side, lane).

    For each batch, `schur_complements` (entry, lane) has what is left of its matrices on the kept dofs, as the upper
    triangle row by row. Between `forward` and `backward`, their right-hand sides in `kept_rows` (dof, side, lane)
    must be replaced by their solutions.
    """

    def __init__(
        self,
        pattern: sparse.csr_matrix,
        entries: Callable[[int, Indices], Array],
        order: Indices,
        kept: int,
        b: NDArray[Any],
        pool: ThreadPool,
    ) -> None:
        size, batches = b.shape[:2]
        self._pool = ThreadPool(min(pool.size, batches), pool.executor)
        self._tasks: list[tuple[Any, ...]] = []
        x = aligned_zeros((batches, size, SIDES, SHIFTS), b.dtype)
        self.kept_rows, self.schur_complements = x[:, size - kept :], [np.zeros((0, SHIFTS))] * batches
        if not size:
            return
        # Counted from 1, since sparse operations drop zeros.
        numbered = sparse.csr_matrix((np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr), pattern.shape)
        order, panels, fronts, depth = analyse(numbered, order, kept)
        lower = sparse.tril(numbered[order][:, order], format="csc")
        starts, rows, which = lower.indptr.astype(np.int64), lower.indices.astype(np.int32), lower.data - 1
        factors = [aligned_zeros((panels.table[-1, 1], SHIFTS), b.dtype) for _ in range(batches)]
        empty = np.zeros((0, SHIFTS))
        compiled = specialise(factorise, Triangles(starts, rows, empty), panels, fronts, empty, order, factors[0])
        # Where the matrices' own entries on the kept dofs lie in the Schur complements.
        first, column = starts[size - kept], np.repeat(np.arange(kept), np.diff(starts[size - kept :]))
        own = column * (2 * kept - column - 1) // 2 + rows[first:] - (size - kept)

        def factorise_batches(run: slice) -> None:
            stack, local = aligned_zeros((depth, SHIFTS)), order.copy()
            for batch in range(run.start, run.stop):
                values = entries(batch, which)
                compiled(Triangles(starts, rows, values), panels, fronts, stack, local, factors[batch])
                # A front is stored last row first, so read backwards it is the upper triangle row by row.
                self.schur_complements[batch] = stack[fronts.base[-1] :][: kept * (kept + 1) // 2][::-1].copy()
                self.schur_complements[batch][own] += values[first:]

        self._pool.split(factorise_batches, batches)
        places = np.argsort(order).astype(np.int32)
        self._tasks = [(panels, factors[batch], places, b, batch, x[batch]) for batch in range(batches)]
        self._substitute = specialise(substitute, *self._tasks[0], True)

    def forward(self) -> None:
        self._sweep(False)

    def backward(self) -> None:
        """Overwrite b with the solutions."""
        self._sweep(True)

    def solve(self) -> None:
        """Both, where no dofs are kept. Each batch goes back while it is still in the cache."""
        self._sweep(False, True)

    def _sweep(self, *ways: bool) -> None:
        self._pool.split(
            lambda run: [self._substitute(*t, way) for t in self._tasks[run] for way in ways], len(self._tasks)
        )


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Zeros that are aligned to a cache line."""
    lines = -(-prod(shape) * np.dtype(dtype).itemsize // 64)
    return packs(lines).reshape(-1).view(dtype)[: prod(shape)].reshape(shape)
