"""Stacks of fields that are dealt to the ranks in slabs of rows.

A stack is an array (field, row, ...) of this rank's slab. Every operation rounds alike on any number of ranks and
threads, since L-BFGS would amplify a difference in the last bit to the size of its tolerance.
"""

from collections.abc import Callable
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.runtime.ranks import allreduce, shares
from fenicsbary.runtime.threads import ThreadPool

# Fewer values than this do not pay for waking a thread.
_VALUES_PER_THREAD = 40_000


class Slabs:
    shape: tuple[int, ...]  # of one whole field
    comm: MPI.Intracomm
    pool: ThreadPool

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def rows(self) -> Indices:
        """Where each rank's slab starts, and where the last ends."""
        return shares(self.shape[0], self.comm.size)

    @property
    def mine(self) -> slice:
        return slice(*self.rows[self.comm.rank : self.comm.rank + 2].tolist())

    @property
    def local_shape(self) -> tuple[int, ...]:
        return (self.mine.stop - self.mine.start, *self.shape[1:])

    def threads_for(self, values: int) -> int:
        return max(1, min(self.pool.size, values // _VALUES_PER_THREAD))

    def split(self, work: Callable[[slice], object], count: int, values: int) -> None:
        """`work` on runs of range(count). Threads take them as they come free, since vacuum costs next to nothing."""
        if (size := self.threads_for(values)) == 1:
            work(slice(0, count))
            return
        parts = min(8 * size, values // _VALUES_PER_THREAD) // size * size
        runs = iter([slice(*ends) for ends in pairwise(shares(count, parts).tolist())])
        self.pool.map(lambda _: [work(run) for run in runs], range(size))

    def by_rows(self, work: Callable[..., object], *stacks: NDArray[Any]) -> None:
        """`work` on a few rows of all the stacks at a time, so that its temporaries stay in the cache."""
        rows, row = stacks[0].shape[1], max(len(stack) for stack in stacks) * prod(stacks[0].shape[2:])
        step = max(1, 2**16 // row)
        if 0 < rows <= step and self.threads_for(rows * row) == 1:
            work(*stacks)
            return

        def run(part: slice) -> None:
            for start in range(part.start * step, part.stop * step, step):
                work(*(stack[:, start : start + step] for stack in stacks))

        self.split(run, -(-rows // step), rows * row)

    def total(self, per_row: NDArray[Any]) -> Array:
        """(field,) from the sums (field, row) over this rank's rows. Collective."""
        return self.whole(per_row).sum(axis=1)

    def sums(self, stack: NDArray[Any]) -> Array:
        """(field,). Collective."""
        return self.total(flat_rows(stack).sum(axis=2))

    def dots(self, a: NDArray[Any], b: NDArray[Any]) -> Array:
        """(field,). Collective."""
        return self.total(np.vecdot(flat_rows(a), flat_rows(b)))

    def largest(self, stack: Array) -> float:
        """Collective."""
        return float(self.comm.allreduce(stack.max(initial=-np.inf), MPI.MAX))

    def whole(self, stack: NDArray[Any]) -> Array:
        """All slabs, on every rank. Adding zeros is exact, and a reduction takes far fewer messages than a gather."""
        if self.comm.size == 1:
            return np.ascontiguousarray(stack, dtype=np.float64)
        whole = np.zeros((len(stack), self.shape[0], *stack.shape[2:]))
        whole[:, self.mine] = stack
        return allreduce(self.comm, whole)

    def per_field(self, numbers: Array) -> Array:
        """One number for each field, shaped to multiply a stack."""
        return numbers.reshape(-1, *[1] * len(self.shape))


def flat_rows[T: np.generic](stack: NDArray[T]) -> NDArray[T]:
    return stack.reshape(*stack.shape[:2], prod(stack.shape[2:]))


def aligned(shape: tuple[int, ...]) -> Array:
    """An empty array that starts on a cache line, so that a pack of lanes seldom straddles two."""
    raw = np.empty(prod(shape) + WIDTH)
    start = -raw.ctypes.data // 8 % WIDTH
    return raw[start : start + prod(shape)].reshape(shape)
