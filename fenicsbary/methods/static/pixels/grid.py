"""Even pixels on a box, dealt to the ranks in slabs along the first axis.

A stack of fields is an array (field, x, y[, z]) of this rank's slab. Every operation rounds alike on any number of
ranks and threads: L-BFGS would blow a last bit up to the size of the tolerance.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.runtime.ranks import allreduce, exchange, shares
from fenicsbary.runtime.threads import ThreadPool

# Fewer values than this do not pay for waking a thread.
_VALUES_PER_THREAD = 40_000


@dataclass(frozen=True, eq=False)
class PixelGrid:
    shape: tuple[int, ...]
    lengths: tuple[float, ...]
    comm: MPI.Intracomm
    pool: ThreadPool = field(default_factory=ThreadPool)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def spacing(self) -> Array:
        return np.divide(self.lengths, self.shape)

    @cached_property
    def unit(self) -> float:
        """ε, half the square of a pixel's longest side. Potentials are kept in this unit."""
        return float(self.spacing.max() ** 2 / 2)

    @cached_property
    def sharpness(self) -> Array:
        """The cost over ε of a step of one pixel along each axis."""
        return (self.spacing / self.spacing.max()) ** 2

    @cached_property
    def rows(self) -> Indices:
        """Where each rank's slab starts. In a plane the bundles of lines lie across the slabs, and none is cut."""
        return _runs(self.shape[0], WIDTH if len(self.shape) == 2 else 1, self.comm.size)

    @property
    def mine(self) -> slice:
        return slice(*self.rows[self.comm.rank : self.comm.rank + 2].tolist())

    @property
    def local_shape(self) -> tuple[int, ...]:
        return (self.mine.stop - self.mine.start, *self.shape[1:])

    @property
    def columns(self) -> range:
        """This rank's lines along the first axis."""
        return range(*self._columns[self.comm.rank : self.comm.rank + 2])

    def threads_for(self, values: int) -> int:
        return max(1, min(self.pool.size, values // _VALUES_PER_THREAD))

    def split(self, work: Callable[[slice], object], count: int, values: int) -> None:
        """`work` on runs of range(count). Threads take them as they come free, since vacuum costs next to nothing."""
        size = self.threads_for(values)
        parts = min(8 * size, values // _VALUES_PER_THREAD) // size * size if size > 1 else 1
        runs = iter([slice(*ends) for ends in pairwise(shares(count, parts).tolist())])
        self.pool.map(lambda _: [work(run) for run in runs], range(size))

    def by_rows(self, work: Callable[..., object], *stacks: NDArray[Any]) -> None:
        """`work` on a few rows of all the stacks at a time, so that its temporaries stay in the cache."""
        rows, row = stacks[0].shape[1], max(len(stack) for stack in stacks) * prod(stacks[0].shape[2:])
        step = max(1, 2**16 // row)

        def run(part: slice) -> None:
            for start in range(part.start * step, part.stop * step, step):
                work(*(stack[:, start : start + step] for stack in stacks))

        self.split(run, -(-rows // step), rows * row)

    def total(self, per_row: NDArray[Any]) -> Array:
        """(field,) from the sums (field, row) over this rank's rows. Collective."""
        return self.whole(per_row).sum(axis=1)

    def sums(self, stack: NDArray[Any]) -> Array:
        return self.total(self._flat(stack).sum(axis=2))

    def largest(self, stack: Array) -> float:
        return float(self.comm.allreduce(stack.max(initial=-np.inf), MPI.MAX))

    def dots(self, a: NDArray[Any], b: NDArray[Any]) -> Array:
        """(field,). Collective."""
        return self.total(np.vecdot(self._flat(a), self._flat(b)))

    def turned[T: np.generic](self, stack: NDArray[T]) -> NDArray[T]:
        """(field, x, column): this rank's share of the whole lines along the first axis. Collective."""
        flat, count = self._flat(stack), len(stack)
        if self.comm.size == 1:
            return flat
        columns, heights = self._columns, np.diff(self.rows)
        width = len(self.columns)
        sent = np.concatenate([flat[:, :, a:b].ravel() for a, b in pairwise(columns)])
        got = exchange(self.comm, sent, count * flat.shape[1] * np.diff(columns), count * width * heights)
        parts = np.split(got, count * width * self.rows[1:-1])
        return np.concatenate([part.reshape(count, n, width) for part, n in zip(parts, heights)], axis=1)

    def unturned[T: np.generic](self, lines: NDArray[T]) -> NDArray[T]:
        count, height = len(lines), self.local_shape[0]
        if self.comm.size > 1:
            widths = np.diff(self._columns)
            sent = np.concatenate([lines[:, a:b].ravel() for a, b in pairwise(self.rows)])
            got = exchange(self.comm, sent, count * lines.shape[2] * np.diff(self.rows), count * height * widths)
            parts = np.split(got, count * height * self._columns[1:-1])
            lines = np.concatenate([part.reshape(count, height, n) for part, n in zip(parts, widths)], axis=2)
        return lines.reshape(count, *self.local_shape)

    def whole(self, stack: NDArray[Any]) -> Array:
        """All slabs, on every rank. Adding zeros is exact, and a reduction takes far fewer messages than a gather."""
        if self.comm.size == 1:
            return np.ascontiguousarray(stack, dtype=np.float64)
        whole = np.zeros((len(stack), self.shape[0], *stack.shape[2:]))
        whole[:, self.mine] = stack
        return allreduce(self.comm, whole)

    def from_runs(self, runs: Array) -> Array:
        """A stack from fields (field, pixel) of which each rank has an even run, as a result's are. Collective."""
        return _redistribute(self.comm, runs, *self._shares[::-1]).reshape(len(runs), *self.local_shape)

    def to_runs(self, stack: Array) -> Array:
        return _redistribute(self.comm, stack.reshape(len(stack), prod(stack.shape[1:])), *self._shares)

    def on(self, comm: MPI.Intracomm) -> "PixelGrid":
        return replace(self, comm=comm)

    @property
    def _shares(self) -> tuple[Indices, Indices]:
        return self.rows * prod(self.shape[1:]), shares(self.size, self.comm.size)

    @cached_property
    def _columns(self) -> Indices:
        return _runs(prod(self.shape[1:]), WIDTH, self.comm.size)

    @staticmethod
    def _flat[T: np.generic](stack: NDArray[T]) -> NDArray[T]:
        return stack.reshape(*stack.shape[:2], prod(stack.shape[2:]))


def aligned(shape: tuple[int, ...]) -> Array:
    """An empty array that starts on a cache line, so that a bundle's pixels seldom straddle two."""
    raw = np.empty(prod(shape) + WIDTH)
    start = -raw.ctypes.data // 8 % WIDTH
    return raw[start : start + prod(shape)].reshape(shape)


def _runs(count: int, multiple: int, parts: int) -> Indices:
    return np.minimum(multiple * shares(-(-count // multiple), parts), count)


def _redistribute(comm: MPI.Intracomm, flat: Array, old: Indices, new: Indices) -> Array:
    """Fields (field, pixel) that the ranks hold in the runs `old`, in the runs `new`."""
    if comm.size == 1:
        return flat
    sent = np.diff(new.clip(*old[comm.rank : comm.rank + 2])).astype(np.int64)
    received = np.diff(old.clip(*new[comm.rank : comm.rank + 2])).astype(np.int64)
    return np.ascontiguousarray(exchange(comm, flat.T, sent, received).T)
