"""The direct solver for meshes: Cholesky factors of K + λM.

Each shift λ is rounded up, so that several modes share one factor. The rounded operator dominates the true one, so PDHG
still converges. Four factors make a batch, one in each SIMD lane. Ranks and threads take whole batches, on all dofs.
"""

from contextlib import ExitStack
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spilu
from petsc4py import PETSc

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.space import Space
from fenicsbary.kernels.jit import packs, specialise
from fenicsbary.kernels.pattern import analyse
from fenicsbary.kernels.triangular import BATCH, SHIFTS, SIDES, Pencil, factorise, solve_factored
from fenicsbary.methods.spacetime.potential.exchange import BatchExchange
from fenicsbary.methods.spacetime.potential.modes import precision
from fenicsbary.methods.spacetime.potential.petsc import owned
from fenicsbary.runtime.ranks import shares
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
        comm = self._comm = space.comm
        self.units = float(space.points.integrate(np.ones(space.points.shape))), space.diameter**2
        factor_shifts, self.slots = rounded_shifts(shifts * self.units[1])
        batches, dofs = shares(len(factor_shifts), comm.size), comm.allgather(len(space.global_dofs))
        mine, part = factor_shifts[batches[comm.rank] : batches[comm.rank + 1]], _pencil_part(space, full, *self.units)
        parts: list[Any] = [
            comm.gather((space.global_dofs, part), root) for root in range(min(len(factor_shifts), comm.size))
        ]
        dtype = precision(space.size * len(shifts))
        if len(mine):
            numbers, pieces = zip(*parts.pop(comm.rank), strict=True)
            matrix = _summed(pieces, numbers, space.size)
            dtype = dtype if _bears_rounding(matrix, factor_shifts[0, 0]) else np.float64
        dtype = comm.bcast(dtype)

        self._local = self._whole = _zeros((dofs[comm.rank], len(factor_shifts), SIDES, SHIFTS), dtype)
        self.values = self._local.reshape(dofs[comm.rank], len(factor_shifts) * BATCH).T
        if comm.size > 1:
            self._whole = _zeros((sum(dofs), len(mine), SIDES, SHIFTS), dtype)
            self._exchange = BatchExchange(comm, self._local, self._whole, batches, dofs)
        self._solve = None
        if len(mine):
            order = _fill_reducing_order(matrix, space.points.domain.dimension)
            self._solve = Factors(matrix, order, mine, np.concatenate(numbers), self._whole, pool).solve

    def solve(self) -> None:
        if self._comm.size > 1:
            self._exchange.gather()
        if self._solve:
            self._solve()
        if self._comm.size > 1:
            self._exchange.scatter()


class Factors:
    """The factors of K + λM for the `factor_shifts` (batch, lane).

    `matrix` is K + iM, which keeps both on one pattern. b is (row, batch, side, lane), and `dofs` has each row's dof.
    """

    def __init__(
        self,
        matrix: sparse.csr_matrix,
        order: Indices,
        factor_shifts: Array,
        dofs: Indices,
        b: NDArray[Any],
        pool: ThreadPool,
    ) -> None:
        order, panels, fronts, depth = analyse(matrix, order)
        lower = sparse.tril(matrix[order][:, order], format="csc")
        pencil = Pencil(lower.indptr.astype(np.int64), lower.indices.astype(np.int32), lower.data.view(np.float64))
        places = np.argsort(order).astype(np.int32)[dofs]
        factors = [_zeros((panels.table[-1, 1], SHIFTS), b.dtype) for _ in factor_shifts]
        compiled = specialise(factorise, pencil, factor_shifts[0], panels, fronts, factor_shifts, order, factors[0])

        def factorise_batches(batches: slice) -> list[tuple[Any, ...]]:
            scratch, x = (_zeros((depth, SHIFTS)), order.copy()), _zeros((len(order), BATCH), b.dtype)
            for batch in range(batches.start, batches.stop):
                compiled(pencil, factor_shifts[batch], panels, fronts, *scratch, factors[batch])
            return [(panels, factors[batch], places, b, batch, x) for batch in range(batches.start, batches.stop)]

        self._pool = ThreadPool(min(pool.size, len(factor_shifts)), pool.executor)
        self._tasks = self._pool.split(factorise_batches, len(factor_shifts))
        self._solve = specialise(solve_factored, *self._tasks[0][0])

    def solve(self) -> None:
        """Overwrite b with the solutions."""
        self._pool.map(lambda tasks: [self._solve(*task) for task in tasks], self._tasks)


def _zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Zeros that are aligned to a cache line."""
    lines = -(-prod(shape) * np.dtype(dtype).itemsize // 64)
    return packs(lines).reshape(-1).view(dtype)[: prod(shape)].reshape(shape)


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


def _summed(pieces: tuple[sparse.csr_matrix, ...], numbers: tuple[Indices, ...], size: int) -> sparse.csr_matrix:
    if len(pieces) == 1:
        return pieces[0]
    entries, dofs = sparse.block_diag(pieces, "coo"), np.concatenate(numbers)
    return sparse.csr_matrix((entries.data, (dofs[entries.row], dofs[entries.col])), (size, size))


def _bears_rounding(matrix: sparse.csr_matrix, least_shift: float) -> bool:
    """Whether single precision is safe.

    It is if, on each connected part, the energy of a constant under λM far exceeds its rounding error under K.
    """
    _, part = connected_components(abs(matrix), directed=False)
    stiffness, mass = (np.bincount(part, diagonal) for diagonal in (matrix.diagonal().real, matrix.diagonal().imag))
    return bool((np.finfo(np.float32).eps ** 2 * stiffness < 1e-2 * least_shift * mass).all())


def _fill_reducing_order(matrix: sparse.csr_matrix, dimension: int) -> Indices:
    """Minimum degree is found sooner, and on a surface is as good. In a volume nested dissection saves a third."""
    ones = np.ones(matrix.nnz)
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
