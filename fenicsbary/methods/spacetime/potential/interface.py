"""The part of the direct solve that joins the ranks: the Schur complements on the dofs that they share.

Each factor goes to a group of ranks, or several factors to one rank, and PETSc factorises and solves within the group.
"""

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
from mpi4py import MPI
from scipy import sparse
from petsc4py import PETSc

from fenicsbary.arrays import Array, Indices
from fenicsbary.errors import InputError
from fenicsbary.kernels.triangular import SIDES
from fenicsbary.methods.spacetime.potential.petsc import owned
from fenicsbary.methods.spacetime.potential.transpose import Transpose

_HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")


class Interface:
    """`values` (factor, shared dof, side) is this rank's part of the right-hand sides, then the solutions."""

    def __init__(self, comm: MPI.Intracomm, shared: Indices, parts: Sequence[Array], stack: ExitStack) -> None:
        """`shared` has the ascending global numbers of this rank's shared dofs. Collective.

        `parts` has this rank's part of each factor's Schur complement, as its upper triangle row by row.
        """
        everyone = np.unique(np.concatenate(comm.allgather(shared)))
        numbers, size = np.searchsorted(everyone, shared), len(everyone)
        columns = (numbers[:, None] * SIDES + np.arange(SIDES)).ravel()
        self._transpose = transpose = Transpose(comm, columns, size * SIDES, len(parts), np.float64, stack, SIDES)
        self.values = transpose.values.reshape(len(parts), len(shared), SIDES)

        # A rank gets its own rows of its group's factors.
        ends = np.append(0, np.cumsum(np.arange(len(shared), 0, -1)))
        messages, runs = [], np.asarray(np.searchsorted(columns, transpose.dofs_of)) // SIDES
        for factors, (first, stop) in zip(transpose.modes_of, runs):
            messages.append(
                (numbers[first:], stop - first, [part[ends[first] : ends[stop]] for part in parts[factors]])
            )
        senders, counts, entries = zip(*comm.alltoall(messages), strict=True)
        places = np.hstack([own[np.array(np.triu_indices(n, 0, len(own)))] for own, n in zip(senders, counts)])
        first, stop = transpose.dofs_of[comm.rank] // SIDES
        pattern = places[0] - first, places[1]
        blocks = [sparse.csr_array((np.concatenate(own), pattern), (stop - first, size)) for own in zip(*entries)]
        upper = sparse.block_diag(blocks, "csr")

        rows, group = (upper.shape[0], upper.shape[1]), MPI.Intracomm(transpose.group)  # petsc4py takes no subclass
        csr = upper.indptr.astype(PETSc.IntType), upper.indices.astype(PETSc.IntType), upper.data
        matrix = owned(stack, PETSc.Mat().createSBAIJ((rows, rows), 1, csr=csr, comm=group))
        self._b, self._x = (owned(stack, PETSc.Mat().createDense((rows, SIDES), comm=group)) for _ in "bx")
        self._b.assemble()
        self._x.assemble()
        self._pc = owned(stack, PETSc.PC().create(group))
        self._pc.setOperators(matrix)
        if _HAS_MUMPS:
            self._pc.setType("cholesky")
            self._pc.setFactorSolverType("mumps")
        else:  # Each rank of the group then solves the whole system.
            self._pc.setType("redundant")
        self._pc.setUp()
        if comm.allreduce(bool(self._pc.getFailedReason()), MPI.LOR):
            raise InputError(
                "the factorisation for the potential failed, for lack of memory or on a degenerate mesh.\n"
                '  Set solver.linear_solver = "gamg".'
            )

    def solve(self) -> None:
        """Collective."""
        whole = self._transpose.gather().reshape(-1, SIDES)
        self._b.getDenseArray()[...] = whole
        self._pc.matApply(self._b, self._x)
        whole[...] = self._x.getDenseArray(readonly=True)
        self._transpose.scatter()
