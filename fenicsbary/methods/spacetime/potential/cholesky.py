"""The direct solver for meshes: Cholesky factors of K + λM.

Each shift λ is rounded up, so that several modes share one factor. The rounded operator dominates the true one, so PDHG
still converges. Four factors make a batch, one in each SIMD lane. Threads take whole batches.

Each rank orders and eliminates the dofs that it alone has. What is left on the shared dofs goes to `interface.py`.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spilu
from petsc4py import PETSc

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.connectivity import components
from fenicsbary.domain.space import Space
from fenicsbary.kernels.triangular import BATCH, SHIFTS, SIDES
from fenicsbary.methods.spacetime.potential.factors import Factors, aligned_zeros
from fenicsbary.methods.spacetime.potential.interface import Interface
from fenicsbary.methods.spacetime.potential.modes import precision
from fenicsbary.methods.spacetime.potential.petsc import owned
from fenicsbary.runtime.ranks import allreduce
from fenicsbary.runtime.threads import ThreadPool

# The largest factor by which a shift is rounded up. On a cylinder, 2 costs 2% more iterations than exact shifts, 3
# costs 9%, and 4.5 costs 22%.
SHIFT_RATIO = 2.2


def rounded_shifts(shifts: Array) -> tuple[Array, Indices]:
    """The shifts (batch, lane) to factorise for, and the slot of each of the ascending `shifts`.

    A slot is a flat index in the right-hand sides (batch, side, lane). Shifts are rounded up by at most SHIFT_RATIO,
    and by as little as the same number of batches allows.
    """
    trials = [_lanes(shifts, ratio) for ratio in np.linspace(1.1, SHIFT_RATIO, 12)]
    lanes = min(trials, key=lambda lanes: -(-len(lanes) // SHIFTS))
    factor_shifts = np.pad([rounded for rounded, _ in lanes], (0, -len(lanes) % SHIFTS), "edge").reshape(-1, SHIFTS)
    slots = [
        n // SHIFTS * BATCH + side * SHIFTS + n % SHIFTS for n, (_, sides) in enumerate(lanes) for side in range(sides)
    ]
    return factor_shifts, np.array(slots)


def _lanes(shifts: Array, ratio: float) -> list[tuple[float, int]]:
    """The fewest factors that serve `shifts`, each as its rounded shift and its number of right-hand sides.

    Equal shifts are rounded alike. Their modes are an arbitrary basis of one eigenspace, so otherwise the step would
    depend on round-off.
    """
    best: dict[int, list[tuple[float, int]]] = {0: []}
    for stop in (np.flatnonzero(np.append(shifts[1:] > (1 + 1e-6) * shifts[:-1], True)) + 1).tolist():
        rounded = shifts[stop - 1]
        starts = (start for start in reversed(best) if rounded <= ratio * shifts[start])
        start = min(starts, key=lambda start: len(best[start]) - (start - stop) // SIDES)
        best[stop] = best[start] + [(rounded, min(SIDES, stop - first)) for first in range(start, stop, SIDES)]
    return best[len(shifts)]


class CholeskySolver:
    """A `HelmholtzSolver`. `full` is the weight of exact integration, which is added to the Gauss rule."""

    def __init__(self, space: Space, shifts: Array, full: float, pool: ThreadPool) -> None:
        comm, dofs = space.comm, len(space.global_dofs)
        self.units = float(space.points.integrate(np.ones(space.points.shape))), space.diameter**2
        factor_shifts, self.slots = rounded_shifts(shifts * self.units[1])
        matrix, dtype = _pencil_part(space, full, *self.units), precision(space.size * len(shifts))
        if dtype == np.float32 and not _bears_rounding(space, matrix, factor_shifts[0, 0]):
            dtype = np.float64
        b = aligned_zeros((dofs, len(factor_shifts), SIDES, SHIFTS), dtype)
        self.values = b.reshape(dofs, len(factor_shifts) * BATCH).T

        ranks = space.combined(np.tile([comm.size - 1 - comm.rank, comm.rank], (dofs, 1)), np.maximum)
        holders = np.column_stack([space.global_dofs, comm.size - 1 - ranks[:, 0], ranks[:, 1]])
        is_shared = holders[:, 1] < holders[:, 2]
        inner, shared = np.flatnonzero(~is_shared), np.flatnonzero(is_shared)
        inner = inner[_fill_reducing_order(matrix[inner][:, inner], space.points.domain.dimension)]
        self._factors = shifted_factors(matrix, np.append(inner, shared), len(shared), factor_shifts, b, pool)
        self._interface = Interface(comm, self._factors, holders[shared]) if comm.size > 1 else None

    def solve(self) -> None:
        if not self._interface:
            self._factors.solve()
            return
        self._factors.forward()
        self._interface.solve()
        self._factors.backward()


def shifted_factors(
    matrix: sparse.csr_matrix, order: Indices, kept: int, factor_shifts: Array, b: NDArray[Any], pool: ThreadPool
) -> Factors:
    """Those of K + λM for the `factor_shifts` (batch, lane). `matrix` is K + iM, which keeps both on one pattern."""

    def entries(batch: int, which: Indices) -> Array:
        return np.asarray(matrix.data[which].view(np.float64).reshape(-1, 2) @ [np.ones(SHIFTS), factor_shifts[batch]])

    return Factors(matrix, entries, order, kept, b, pool)


def _pencil_part(space: Space, full: float, measure: float, square: float) -> sparse.csr_matrix:
    """This rank's part of K + iM, made dimensionless by the domain's `measure` and the `square` of its diameter.

    It includes the whole of the Gauss rule's matrices, so it dominates the operator of the iteration on any cell.
    """
    gauss, exact = (space.matrices(space.points.degree + extra) for extra in (0, 1))
    excess = space.comm.allreduce((space.points.weights / space.points.rule_weights()).max(initial=1), MPI.MAX)
    stiffness, mass = (excess * g + full * e for g, e in zip(gauss, exact, strict=True))
    # On a tiny connected part of a mesh λM is below K's round-off, and the last pivot could be negative.
    stiffness += sparse.diags(1e-14 * stiffness.diagonal())
    return stiffness * (square / measure) + mass * (1j / measure)


def _bears_rounding(space: Space, matrix: sparse.csr_matrix, least_shift: float) -> bool:
    """Whether single precision is safe. Collective.

    It is if, on each connected part, the energy of a constant under λM far exceeds its rounding error under K.
    """
    (count, of_cells), part = components(space, np.ones(len(space.cell_dofs), bool)), np.zeros(matrix.shape[0], int)
    part[space.cell_dofs] = of_cells[:, None]
    diagonals = matrix.diagonal().real, matrix.diagonal().imag
    stiffness, mass = allreduce(space.comm, [np.bincount(part, diagonal, count) for diagonal in diagonals])
    return bool((np.finfo(np.float32).eps ** 2 * stiffness < 1e-2 * least_shift * mass).all())


def _fill_reducing_order(matrix: sparse.csr_matrix, dimension: int) -> Indices:
    """Minimum degree is found sooner, and on a surface is as good. In a volume nested dissection saves a third."""
    if not (ones := np.ones(matrix.nnz)).size:
        return np.zeros(0, np.int64)
    if dimension == 3 and PETSc.Sys.hasExternalPackage("metis"):
        with ExitStack() as stack:
            csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), ones
            graph = owned(stack, PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF))
            order, _ = (owned(stack, indices) for indices in graph.getOrdering("metisnd"))
            return order.getIndices().astype(np.int64)
    # SciPy offers its ordering only with a factorisation, so this one drops every entry.
    graph = sparse.triu(sparse.csc_matrix((ones, matrix.indices, matrix.indptr), matrix.shape), format="csc")
    options = {"SymmetricMode": True, "Equil": False}
    empty = spilu(
        graph, 1e30, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1, options=options
    )
    return np.argsort(empty.perm_c)
