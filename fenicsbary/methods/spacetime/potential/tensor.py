"""The direct solver for boxes: each axis is diagonalised too, so a solve is a fast transform there and back."""

from contextlib import ExitStack
from functools import lru_cache, reduce
from math import prod
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy import sparse

from fenicsbary.arrays import Array
from fenicsbary.domain.axis import Axis
from fenicsbary.domain.space import Space, box_axes
from fenicsbary.kernels.jit import specialise
from fenicsbary.kernels.transforms import Product, product, tiles, transform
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
        self._transpose = Transpose(
            space.comm, space.global_dofs, space.size, len(shifts), dtype, stack, stride=prod(self._shape[1:])
        )
        self.values, self.slots = self._transpose.values, np.arange(len(shifts))
        self.units = prod(box.lengths), space.diameter**2
        spectra = [_spectrum(axis, full) for axis in axes]
        ways = [(factors, [factor.T for factor in reversed(factors)]) for _, factors in spectra]
        self._round_trip = product(ways[0][0] + ways[0][1], dtype)
        self._there, self._back = ([product(way[side], dtype) for way in ways[1:]] for side in (0, 1))
        first, *others = (
            values * self.units[1] / length**2 for (values, _), length in zip(spectra, box.lengths, strict=True)
        )
        self._first, self._others = (
            first.astype(dtype),
            reduce(np.add.outer, others, np.zeros(())).ravel().astype(dtype),
        )
        self._shifts = (shifts[self._transpose.modes] * self.units[1]).astype(dtype)
        self._tiles = [tiles(max(self._shape), dtype) for _ in range(pool.size)]
        block = np.zeros((2, 2, 2), dtype), self._tiles[0]
        self._transform = specialise(transform, self._round_trip, self._first, self._others, *block)

    def solve(self) -> None:
        whole = self._transpose.gather()
        if self._transpose.group.size > 1:
            self._solve_in_slabs(whole, self._tiles[0])
        else:
            tasks = zip(self._pool.runs(len(whole)), self._tiles)
            self._pool.map(lambda task: self._solve_modes(whole[task[0]], self._shifts[task[0]], task[1]), tasks)
        self._transpose.scatter()

    def _solve_modes(self, modes: NDArray[Any], shifts: NDArray[Any], scratch: NDArray[Any]) -> None:
        step = max(1, _BLOCK // modes.shape[1])
        for start in range(0, len(modes), step):
            x = modes[start : start + step]
            self._across(self._there, x, scratch)
            self._along(x, shifts[start : start + step], self._others, scratch)
            self._across(self._back, x, scratch)

    def _solve_in_slabs(self, slab: NDArray[Any], scratch: NDArray[Any]) -> None:
        """One mode on a group of ranks, which trade slabs across the first axis for pencils along it."""
        group = self._transpose.group
        rows, columns = np.diff(shares(self._shape[0], group.size)), shares(len(self._others), group.size)
        mine = self._others[columns[group.rank] : columns[group.rank + 1]]
        self._across(self._there, slab, scratch)
        parts = np.split(slab.reshape(rows[group.rank], len(self._others)), columns[1:-1], axis=1)
        blocks, counts = np.concatenate([part.ravel() for part in parts]), rows[group.rank] * np.diff(columns)
        pencil = np.empty(self._shape[0] * len(mine), slab.dtype)
        group.Alltoallv([blocks, counts], [pencil, rows * len(mine)])
        self._along(pencil, self._shifts, mine, scratch)
        group.Alltoallv([pencil, rows * len(mine)], [blocks, counts])
        for part, block in zip(parts, np.split(blocks, np.cumsum(counts)[:-1]), strict=True):
            part[...] = block.reshape(part.shape)
        self._across(self._back, slab, scratch)

    def _across(self, matrices: list[Product], x: NDArray[Any], scratch: NDArray[Any]) -> None:
        """Transform every axis but the first, in place."""
        for axis, matrix in enumerate(matrices, 1):
            lines = x.reshape(-1, self._shape[axis], prod(self._shape[axis + 1 :]))
            self._transform(matrix, self._first, self._others[:0], lines, scratch)

    def _along(self, x: NDArray[Any], shifts: NDArray[Any], others: NDArray[Any], scratch: NDArray[Any]) -> None:
        """Solve along the first axis, in place. x is (mode, first axis, the others)."""
        sums = np.append(np.add.outer(shifts, others), np.ones(scratch.shape[2], x.dtype))
        x = x.reshape(len(shifts), self._shape[0], len(others))
        self._transform(self._round_trip, self._first, sums, x, scratch)


@lru_cache(maxsize=16)
def _spectrum(axis: Axis, full: float) -> tuple[Array, list[Array]]:
    """The eigenvalues of one axis' stiffness and mass matrices, and three sparse factors of the map to their basis.

    All cells are alike, so an eigenvector is a cosine wave across the cells, with its own amplitude for each node of a
    cell. The first factor splits a cell's inner nodes into an even and an odd part about its middle. The second takes
    each part to waves, and the third solves the small eigenproblem of each wave. Together they take about
    cells + 8 multiplications for each node, where the matrix of the eigenvectors would take cells × degree.
    """
    k, size = axis.degree, axis.node_count
    cell, node = np.divmod(np.arange(size), k)
    is_odd, inner = 2 * node > k, np.flatnonzero((node > 0) & (2 * node != k))
    mirror = np.diag(np.where(is_odd, -1.0, 1.0))
    mirror[inner, inner + k - 2 * node[inner]] = 1
    if axis.periodic:
        waves = [(2 * q, phase) for q in range(axis.cells // 2 + 1) for phase in (0, 0.5)]
    else:
        waves = [(q, 0) for q in range(axis.cells + 1)]
    places, parts = (cell + (node > 0) / 2) / axis.cells, node == np.arange(k)[:, None]
    rows = [parts * np.cos(np.pi * (q * places + phase - is_odd / 2)) for q, phase in waves]
    rows = [wave[abs(wave).max(axis=1) > 1e-6] for wave in rows]  # Some parts of the first and last waves vanish.
    mirrored = sparse.csr_array(mirror)
    stiffness, mass = (mirrored @ sparse.csr_array(m) @ mirrored.T for m in (axis.stiffness, axis.mass(full)))
    pairs = [scipy.linalg.eigh(wave @ stiffness @ wave.T, wave @ mass @ wave.T) for wave in rows if len(wave)]
    values = np.concatenate([values for values, _ in pairs])
    values[0] = 0  # that of the constants
    return values, [mirror, np.vstack(rows), scipy.linalg.block_diag(*(vectors.T for _, vectors in pairs))]
