"""Even pixels on a box, dealt to the ranks in slabs along the first axis."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.methods.static.slabs import Slabs, flat_rows
from fenicsbary.runtime.ranks import exchange, shares
from fenicsbary.runtime.threads import ThreadPool


@dataclass(frozen=True, eq=False)
class PixelGrid(Slabs):
    """A stack is (field, x, y[, z])."""

    shape: tuple[int, ...]
    lengths: tuple[float, ...]
    comm: MPI.Intracomm
    pool: ThreadPool = field(default_factory=ThreadPool)
    periodic: tuple[bool, ...] = (False, False, False)  # by axis; any beyond the last are ignored

    @cached_property
    def spacing(self) -> Array:
        return np.divide(self.lengths, self.shape)

    @cached_property
    def variance(self) -> float:
        """Of the kernel: half the square of a pixel's longest side. With less, the pixels show through as moiré."""
        return float(self.spacing.max() ** 2 / 2)

    @cached_property
    def sharpness(self) -> Array:
        """In units of the variance, the cost of a step of one pixel along each axis."""
        return (self.spacing / self.spacing.max()) ** 2

    @cached_property
    def wraps(self) -> tuple[bool, ...]:
        """Along which axes the kernel goes round. Where it is far wider than the period, it is flat either way."""
        return tuple(
            bool(joined and s * n * n > 0.1) for n, s, joined in zip(self.shape, self.sharpness, self.periodic)
        )

    @cached_property
    def rows(self) -> Indices:
        """Where each rank's slab starts. The kernel takes the lines of a plane in eights, which no slab may cut."""
        return _runs(self.shape[0], WIDTH if len(self.shape) == 2 else 1, self.comm.size)

    @property
    def columns(self) -> range:
        """This rank's lines along the first axis."""
        return range(*self._columns[self.comm.rank : self.comm.rank + 2])

    def turned[T: np.generic](self, stack: NDArray[T]) -> NDArray[T]:
        """(field, x, column): this rank's share of the whole lines along the first axis. Collective."""
        flat = flat_rows(stack)
        if self.comm.size == 1:
            return flat
        lines = np.empty((len(stack), self.shape[0], len(self.columns)), stack.dtype)
        self._turn(np.ascontiguousarray(flat), lines, 1)
        return lines

    def unturned[T: np.generic](self, lines: NDArray[T]) -> NDArray[T]:
        if self.comm.size == 1:
            return lines.reshape(len(lines), *self.local_shape)
        stack = np.empty((len(lines), *self.local_shape), lines.dtype)
        self._turn(flat_rows(stack), np.ascontiguousarray(lines), -1)
        return stack

    def _turn(self, flat: NDArray[Any], lines: NDArray[Any], direction: int) -> None:
        """The all-to-all from the first to the second, or back. MPI's strided types spare a copy on either side."""
        (fields, height, plane), (_, length, width), size = flat.shape, lines.shape, flat.itemsize
        widths, heights = np.diff(self._columns).tolist(), np.diff(self.rows).tolist()
        across = {n: MPI.BYTE.Create_hvector(fields * height, n * size, plane * size).Commit() for n in set(widths)}
        along = {
            n: MPI.BYTE.Create_hvector(fields, n * width * size, length * width * size).Commit() for n in set(heights)
        }
        slabs = [flat, [int(flat.size * n > 0) for n in widths], size * self._columns[:-1], [across[n] for n in widths]]
        pencils = [
            lines,
            [int(lines.size * n > 0) for n in heights],
            size * width * self.rows[:-1],
            [along[n] for n in heights],
        ]
        self.comm.Alltoallw(*[slabs, pencils][::direction])
        for kind in (*across.values(), *along.values()):
            kind.Free()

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


def _runs(count: int, multiple: int, parts: int) -> Indices:
    return np.minimum(multiple * shares(-(-count // multiple), parts), count)


def _redistribute(comm: MPI.Intracomm, flat: Array, old: Indices, new: Indices) -> Array:
    """Fields (field, pixel) that the ranks hold in the runs `old`, in the runs `new`."""
    if np.array_equal(old, new):
        return flat
    sent = np.diff(new.clip(*old[comm.rank : comm.rank + 2])).astype(np.int64)
    received = np.diff(old.clip(*new[comm.rank : comm.rank + 2])).astype(np.int64)
    return np.ascontiguousarray(exchange(comm, flat.T, sent, received).T)
