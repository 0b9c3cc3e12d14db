"""From each rank's part of a sparse matrix or vector to PETSc's distributed objects."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse
from petsc4py import PETSc

from fenicsbary.runtime.ranks import shares


def owned[T](stack: ExitStack, handle: T) -> T:
    """Destroy `handle` when `stack` closes. That is collective, so it cannot be left to the garbage collector."""
    stack.callback(handle.destroy)  # type: ignore[attr-defined]
    return handle


def distributed(
    comm: MPI.Intracomm, part: sparse.csr_matrix, global_dofs: NDArray[np.int64], size: int, stack: ExitStack
) -> PETSc.Mat:
    """The sum of each rank's `part`, whose rows and columns are `global_dofs`, with its rows shared out evenly."""
    rows = (int(np.diff(shares(size, comm.size))[comm.rank]), size)
    matrix = owned(stack, PETSc.Mat().create(MPI.Intracomm(comm)))  # petsc4py takes no subclass
    matrix.setSizes((rows, rows))
    matrix.setType("aij")
    entries, numbers = part.tocoo(), global_dofs.astype(PETSc.IntType)
    matrix.setPreallocationCOO(numbers[entries.row], numbers[entries.col])
    matrix.setValuesCOO(entries.data)
    return matrix


class DofLayout:
    """Moves data between a matrix's distributed vectors and `values`, whose entries have the global `numbers`."""

    def __init__(self, matrix: PETSc.Mat, numbers: NDArray[np.int64], stack: ExitStack) -> None:
        self.values = np.zeros(len(numbers))
        self._x, self._b = (owned(stack, vector) for vector in matrix.createVecs())
        self._local = owned(stack, PETSc.Vec().createWithArray(self.values, comm=PETSc.COMM_SELF))
        places = owned(stack, PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF))
        self._scatter = owned(stack, PETSc.Scatter().create(self._x, places, self._local, None))

    def take(self, vector: PETSc.Vec) -> None:
        self._scatter(vector, self._local)

    def sum_into(self, vector: PETSc.Vec) -> None:
        vector.zeroEntries()
        self._scatter(self._local, vector, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

    def solve(self, inverse: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        """Replace this rank's part of the right-hand side with the solution."""
        self.sum_into(self._b)
        inverse(self._b, self._x)
        self.take(self._x)
