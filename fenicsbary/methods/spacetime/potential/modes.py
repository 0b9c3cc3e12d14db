"""The φ step, the paper's (30), by diagonalisation in time.

Its operator is A = Aₜ ⊗ M + Mₜ ⊗ K, where K and M are the stiffness and mass matrices in space, and Aₜ and Mₜ act on
species and time. A mode is an eigenvector of Aₜ v = λ Mₜ v, and its λ is called a shift. In the basis of the modes, A
falls apart into Helmholtz problems (K + λM) x = b.

Throughout, `full` is the weight of exact integration in a mass matrix, beside the Gauss rule.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.domain.axis import Axis
from fenicsbary.errors import InputError
from fenicsbary.methods.spacetime.descent import metric_weights
from fenicsbary.methods.spacetime.steps import Steps
from fenicsbary.methods.spacetime.tensor_product import Spacetime
from fenicsbary.problem.model import Model
from fenicsbary.runtime.threads import ThreadPool

# The dofs in one matrix product: few enough that its result is rounded and moved while it is still in the cache.
BLOCK = 2048


class PotentialSolver(Protocol):
    def solve(self, residual: Array, ascent: Array) -> None:
        """ascent = A⁻¹ residual, both (dof, column). Collective."""


class HelmholtzSolver(Protocol):
    """Solves (K + λⱼ M) xⱼ = bⱼ for all j, or does so with an operator that dominates it."""

    @property
    def values(self) -> NDArray[Any]:
        """(slot, dof of this rank): this rank's part of b, and after `solve` x."""

    @property
    def slots(self) -> NDArray[np.int64]:
        """(mode,): the row of `values` that holds it. Any other rows hold 0."""

    @property
    def units(self) -> tuple[float, float]:
        """The caller divides b by the first and multiplies x by the second, so that both fit single precision."""

    def solve(self) -> None: ...


def precision(unknowns: int) -> type[np.floating[Any]]:
    """Large solves run in single precision. They round δφ, not φ, so the limit is the same."""
    return np.float32 if unknowns > 200_000 else np.float64


def separate_factors(model: Model, time: Axis, steps: Steps, full: float) -> tuple[list[Array], list[Array]]:
    """The three terms of Aₜ, from ρ, s and ϱ: their factors over the species, and those over the nodes of time."""
    weights, reaction_weights = metric_weights(model)
    affinity, end = weights[:, None] * model.gamma, time.from_nodes(1.0)
    meeting = steps.end * np.outer(weights, weights) * (not model.is_distance)
    by_species = [np.diag(weights), affinity * (steps.s / reaction_weights) @ affinity.T, meeting]
    return by_species, [steps.rho * time.stiffness, time.mass(full), end.T @ end]


def time_factors(model: Model, time: Axis, steps: Steps, full: float) -> tuple[Array, Array]:
    """Aₜ and Mₜ, over (species, node of the time axis)."""
    by_species, by_time = separate_factors(model, time, steps, full)
    return np.sum(list(map(np.kron, by_species, by_time)), axis=0), steps.m * np.kron(by_species[0], by_time[1])


def eigenmodes(operator: Array, mass: Array, diameter: float) -> tuple[Array, Array]:
    """The shifts λ in ascending order, and the modes v as columns, with vᵀMₜv = 1.

    Each conserved mass gives λ = 0, where K + λM is singular on the constants. The right-hand side then has zero mean,
    so a λ far below K's least positive eigenvalue, about 10/diameter², gives the same gradient from a regular matrix.
    """
    scale = 1 / np.sqrt(np.diagonal(mass))
    operator, mass = operator * np.outer(scale, scale), mass * np.outer(scale, scale)
    if not np.isfinite([operator, mass]).all():
        raise InputError(
            "the step sizes overflow: reaction.alpha, a mass or the domain's size is too extreme to compute with.\n"
            "  Change the units, so that these are nearer 1."
        )
    shifts, vectors = scipy.linalg.eigh(operator, mass)
    return np.maximum(shifts, 0.01 / diameter**2), scale[:, None] * vectors


@dataclass(frozen=True, eq=False)
class ModalSolver:
    helmholtz: HelmholtzSolver
    # Both are (slot, column), in the solver's precision and with a largest entry of 1. Their true magnitudes, which may
    # lie outside that precision's range, are in `scales`.
    to_modes: NDArray[Any]
    from_modes: NDArray[Any]
    scales: tuple[float, float]
    pool: ThreadPool

    def solve(self, residual: Array, ascent: Array) -> None:
        values = self.helmholtz.values

        def forward(run: slice) -> None:
            rounded = np.empty((BLOCK, residual.shape[1]), values.dtype)
            for block in blocks(run):
                rows = np.multiply(residual[block], self.scales[0], out=rounded[: block.stop - block.start])
                np.matmul(self.to_modes, rows.T, out=values[:, block])

        def backward(run: slice) -> None:
            for block in blocks(run):
                np.multiply(values[:, block].T @ self.from_modes, self.scales[1], out=ascent[block], dtype=ascent.dtype)

        self.pool.split(forward, len(residual))
        self.helmholtz.solve()
        self.pool.split(backward, len(residual))


def modal_solver(
    model: Model,
    spacetime: Spacetime,
    steps: Steps,
    full: float,
    helmholtz: Callable[[Array], HelmholtzSolver],
    pool: ThreadPool,
) -> ModalSolver:
    shifts, vectors = eigenmodes(*time_factors(model, spacetime.time, steps, full), spacetime.space.diameter)
    solver = helmholtz(shifts)
    vectors = vectors.T.reshape(len(shifts), spacetime.species, -1) @ spacetime.from_nodal.T
    to_modes, from_modes = np.zeros((2, len(solver.values), spacetime.row_packs * spacetime.times.weights.shape[1]))
    # The two transforms each take the square root of σ_m, Mₜ's unit, so that b and x are both of order 1.
    root = np.sqrt(steps.m)
    places = solver.slots[:, None, None], spacetime.columns
    to_modes[places] = vectors * metric_weights(model)[0][:, None] / (root * solver.units[0])
    from_modes[places] = vectors * (root * solver.units[1])
    scales, dtype = (float(np.abs(to_modes).max()), float(np.abs(from_modes).max())), solver.values.dtype
    return ModalSolver(
        solver, (to_modes / scales[0]).astype(dtype), (from_modes / scales[1]).astype(dtype), scales, pool
    )


def blocks(run: slice, size: int = BLOCK) -> list[slice]:
    return [slice(start, min(start + size, run.stop)) for start in range(run.start, run.stop, size)]
