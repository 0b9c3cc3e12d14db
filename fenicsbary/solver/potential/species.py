"""The φ step by modes, where each mode is a combination of the species times a function of time.

That holds without reactions, and with equal weights if the reactions keep the total mass or make it at one rate.
The transform to modes then takes an Nth of the arithmetic.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fenicsbary.kernels.jit import specialise
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.kernels.mixing import mix, unmix
from fenicsbary.problem.model import Array, Model
from fenicsbary.solver.potential.modes import BLOCK, HelmholtzSolver, blocks, eigenmodes, separate_factors
from fenicsbary.solver.steps import Steps
from fenicsbary.spacetime.spacetime import Spacetime
from fenicsbary.team import Team

# Up to so many multiplications OpenBLAS does not repack its matrices, which halves the time of these thin ones.
_SMALL_PRODUCT = 1_000_000


@dataclass(frozen=True, eq=False)
class SeparatedSolver:
    helmholtz: HelmholtzSolver  # with its modes in their own order
    mixings: tuple[Array, Array]  # from the species to their combinations, and back
    in_time: NDArray[Any]  # (combination, mode, column of the kernels' `mixed`)
    team: Team

    def solve(self, residual: Array, ascent: Array) -> None:
        species, count, columns = self.in_time.shape
        values = self.helmholtz.values.reshape(species, count, -1)
        size = min(max(_SMALL_PRODUCT // (count * columns), 256), BLOCK)
        buffers = np.zeros((self.team.size, species, min(size, len(residual)), columns + WIDTH - 1), values.dtype)
        there, back = (specialise(kernel, self.mixings[0], residual, buffers[0]) for kernel in (mix, unmix))

        def forward(run: slice, mixed: NDArray[Any]) -> None:
            for block in blocks(run, size):
                there(self.mixings[0], residual[block], mixed)
                np.matmul(self.in_time, mixed[:, : block.stop - block.start, :columns].mT, out=values[..., block])

        def backward(run: slice, mixed: NDArray[Any]) -> None:
            for block in blocks(run, size):
                np.matmul(values[..., block].mT, self.in_time, out=mixed[:, : block.stop - block.start, :columns])
                back(self.mixings[1], ascent[block], mixed)

        tasks = list(zip(self.team.runs(len(residual)), buffers, strict=True))
        self.team.map(lambda task: forward(*task), tasks)
        self.helmholtz.solve()
        self.team.map(lambda task: backward(*task), tasks)


def separated_solver(
    model: Model,
    spacetime: Spacetime,
    steps: Steps,
    full: float,
    helmholtz: Callable[[Array], HelmholtzSolver],
    team: Team,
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
    # Each side takes half of Mₜ's units, so that b and x are both near 1.
    there = vectors.T * root * (scale / (np.sqrt(steps.m) * solver.units[0]))
    back = vectors / root[:, None] * (scale * np.sqrt(steps.m) * solver.units[1])
    return SeparatedSolver(solver, (np.ascontiguousarray(there), np.ascontiguousarray(back)), in_time, team)
