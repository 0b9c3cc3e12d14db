"""The φ step by modes, where each mode is a combination of the species times a function of time.

That holds without reactions, and with equal weights if the reactions keep the total mass or make it at one rate.
The transform to modes then takes an Nth of the arithmetic.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.kernels.jit import specialise
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.kernels.mixing import mix, unmix
from fenicsbary.methods.spacetime.potential.modes import BLOCK, HelmholtzSolver, blocks, eigenmodes, separate_factors
from fenicsbary.methods.spacetime.steps import Steps
from fenicsbary.methods.spacetime.tensor_product import Spacetime
from fenicsbary.problem.model import Model
from fenicsbary.runtime.threads import ThreadPool

# Up to this many multiplications OpenBLAS does not repack its matrices, which halves the time of these thin products.
_SMALL_PRODUCT = 1_000_000


class SeparatedSolver:
    """`mixings` lead from the species to their combinations, and back, in the precision of φ.

    `in_time` is (combination, mode, time).
    """

    def __init__(
        self, helmholtz: HelmholtzSolver, mixings: tuple[Array, Array], in_time: NDArray[Any], pool: ThreadPool
    ) -> None:
        self.helmholtz, self._mixings, self._in_time, self._pool = helmholtz, mixings, in_time, pool
        (species, count, columns), dofs = in_time.shape, helmholtz.values.shape[1]
        self._values = helmholtz.values.reshape(species, count, dofs)
        size = min(max(_SMALL_PRODUCT // (count * columns), 256), BLOCK)
        buffers = np.zeros((pool.size, species, min(size, dofs), columns + WIDTH - 1), in_time.dtype)
        self._tasks = [(blocks(run, size), mixed) for run, mixed in zip(pool.runs(dofs), buffers, strict=True)]
        self._mix, self._unmix = (specialise(f, mixings[0], mixings[0], buffers[0]) for f in (mix, unmix))

    def solve(self, residual: Array, ascent: Array) -> None:
        values, in_time, columns = self._values, self._in_time, self._in_time.shape[2]

        def forward(run: list[slice], mixed: NDArray[Any]) -> None:
            for block in run:
                self._mix(self._mixings[0], residual[block], mixed)
                np.matmul(in_time, mixed[:, : block.stop - block.start, :columns].mT, out=values[..., block])

        def backward(run: list[slice], mixed: NDArray[Any]) -> None:
            for block in run:
                np.matmul(values[..., block].mT, in_time, out=mixed[:, : block.stop - block.start, :columns])
                self._unmix(self._mixings[1], ascent[block], mixed)

        self._pool.map(lambda task: forward(*task), self._tasks)
        self.helmholtz.solve()
        self._pool.map(lambda task: backward(*task), self._tasks)


def separated_solver(
    model: Model,
    spacetime: Spacetime,
    steps: Steps,
    full: float,
    helmholtz: Callable[[Array], HelmholtzSolver],
    pool: ThreadPool,
) -> SeparatedSolver | None:
    """None if the modes do not separate."""
    (weights, *couplings), (stiffness, mass, end) = separate_factors(model, spacetime.time, steps, full)
    root = np.sqrt(np.diagonal(weights))
    symmetric = np.array(couplings) / np.outer(root, root)
    sizes = np.abs(symmetric).max(axis=(1, 2), keepdims=True) + 1e-300
    # Matrices that commute share the eigenvectors of a generic sum.
    vectors = np.linalg.eigh(np.tensordot([1, np.pi], symmetric / sizes, 1))[1]
    diagonals = np.einsum("ij,nik,kj->nj", vectors, symmetric, vectors)
    if (np.abs(symmetric @ vectors - vectors * diagonals[:, None]) > 1e-12 * sizes).any():
        return None
    operators = (stiffness + reacting * mass + meeting * end for reacting, meeting in diagonals.clip(0).T)
    shifts, modes = zip(*(eigenmodes(a, steps.m * mass, spacetime.space.diameter) for a in operators), strict=True)
    solver, time_points = helmholtz(np.concatenate(shifts)), spacetime.time.point_count
    modes = np.array(modes).mT @ spacetime.from_nodal.T
    scale, in_time = np.abs(modes).max(), np.zeros((*modes.shape[:2], spacetime.packs * WIDTH + 1), solver.values.dtype)
    in_time[..., np.r_[:time_points, -1]] = modes / scale
    # The two transforms each take the square root of σ_m, Mₜ's unit, so that b and x are both of order 1.
    there = vectors.T * root * (scale / (np.sqrt(steps.m) * solver.units[0]))
    back = vectors / root[:, None] * (scale * np.sqrt(steps.m) * solver.units[1])
    mixings = np.ascontiguousarray(there, spacetime.dtype), np.ascontiguousarray(back, spacetime.dtype)
    return SeparatedSolver(solver, mixings, in_time, pool)
