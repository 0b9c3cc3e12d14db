"""The direct solver for boxes: each axis is diagonalised too, so a solve is a few matrix products."""

from contextlib import ExitStack
from functools import lru_cache, reduce
from math import prod
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.domain.axis import Axis
from fenicsbary.domain.space import Space, box_axes
from fenicsbary.methods.spacetime.potential.modes import precision
from fenicsbary.methods.spacetime.potential.transpose import Transpose
from fenicsbary.runtime.ranks import shares
from fenicsbary.runtime.threads import ThreadPool

# Unknowns in one product, so that small modes go in batches that fit the cache.
_BLOCK = 65_536


class TensorSolver:
    def __init__(self, space: Space, shifts: Array, full: float, pool: ThreadPool, stack: ExitStack) -> None:
        box, axes = space.points.domain.box, box_axes(space.points)
        assert box is not None
        dtype = precision(space.size * len(shifts))
        self._pool, self._shape = pool, [axis.node_count for axis in axes]
        self._transpose = Transpose(space, len(shifts), dtype, stack, stride=prod(self._shape[1:]))
        self.values, self.slots = self._transpose.values, np.arange(len(shifts))
        self.units = prod(box.lengths), space.diameter**2
        spectra = [_spectrum(axis, full) for axis in axes]
        self._vectors = [np.ascontiguousarray(vectors, dtype) for _, vectors in spectra]
        self._transposed = [np.ascontiguousarray(vectors.T) for vectors in self._vectors]
        first, *others = (
            values * self.units[1] / length**2 for (values, _), length in zip(spectra, box.lengths, strict=True)
        )
        self._first = first.astype(dtype)[:, None]
        self._others = reduce(np.add.outer, others, np.zeros(())).ravel().astype(dtype)
        self._shifts = (shifts[self._transpose.modes] * self.units[1]).astype(dtype)[:, None, None]

    def solve(self) -> None:
        whole = self._transpose.gather()
        if self._transpose.group.size > 1:
            self._solve_in_slabs(whole)
        else:
            self._pool.split(lambda run: self._solve_modes(whole[run], self._shifts[run]), len(whole))
        self._transpose.scatter()

    def _solve_modes(self, modes: NDArray[Any], shifts: NDArray[Any]) -> None:
        step = max(1, _BLOCK // modes.shape[1])
        for start in range(0, len(modes), step):
            b = modes[start : start + step]
            x = self._across(b, forward=True).reshape(len(b), self._shape[0], -1)
            x = self._along(x, shifts[start : start + step], self._others)
            b[...] = self._across(x, forward=False).reshape(b.shape)

    def _solve_in_slabs(self, slab: NDArray[Any]) -> None:
        """One mode on a group of ranks, which trade slabs across the first axis for pencils along it."""
        group = self._transpose.group
        rows, columns = np.diff(shares(self._shape[0], group.size)), shares(len(self._others), group.size)
        mine = self._others[columns[group.rank] : columns[group.rank + 1]]
        x = self._across(slab, forward=True).reshape(rows[group.rank], len(self._others))
        blocks = np.concatenate([block.ravel() for block in np.split(x, columns[1:-1], axis=1)])
        counts, pencil = len(x) * np.diff(columns), np.empty((1, self._shape[0], len(mine)), x.dtype)
        group.Alltoallv([blocks, counts], [pencil, rows * len(mine)])
        group.Alltoallv([self._along(pencil, self._shifts, mine), rows * len(mine)], [blocks, counts])
        pieces = zip(np.split(blocks, np.cumsum(counts)[:-1]), np.diff(columns), strict=True)
        x = np.hstack([piece.reshape(len(x), width) for piece, width in pieces])
        slab[...] = self._across(x, forward=False).reshape(slab.shape)

    def _across(self, x: NDArray[Any], forward: bool) -> NDArray[Any]:
        """Transform every axis but the first."""
        left, right = (self._transposed, self._vectors)[:: 1 if forward else -1]
        if len(self._shape) == 3:  # Plane by plane, since BLAS does not repack small matrices.
            return left[1] @ (x.reshape(-1, *self._shape[1:]) @ right[2])
        return x.reshape(-1, self._shape[1]) @ right[1] if len(self._shape) == 2 else x

    def _along(self, x: NDArray[Any], shifts: NDArray[Any], others: NDArray[Any]) -> NDArray[Any]:
        """Solve along the first axis, for x (mode, first axis, the others)."""
        x = self._transposed[0] @ x
        x /= (shifts + self._first) + others
        return self._vectors[0] @ x


@lru_cache(maxsize=16)
def _spectrum(axis: Axis, full: float) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of one axis' stiffness and mass matrices. The first belongs to the constants."""
    values, vectors = scipy.linalg.eigh(axis.stiffness, axis.mass(full))
    values[0] = 0
    return values, vectors
