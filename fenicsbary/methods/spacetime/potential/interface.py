"""The part of the direct solve that joins the ranks: the Schur complements on the dofs that they share.

The factors are dealt out whole, and PETSc factorises and solves each on one rank. Sharing one among a group of ranks
takes many messages in each solve, and with the MPICH of the pip install it can hang if the group spans two hosts.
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
        # With a stride of all the dofs, one rank of each group takes the whole factor.
        self._transpose = transpose = Transpose(
            comm, columns, size * SIDES, len(parts), np.float64, stack, size * SIDES
        )
        self.values = transpose.values.reshape(len(parts), len(shared), SIDES)

        messages = [
            (numbers, parts[factors]) if takes else None
            for factors, takes in zip(transpose.modes_of, transpose.takes_dofs)
        ]
        received = comm.alltoall(messages)
        self._pc = self._factorised(received, size, stack) if transpose.whole.size else None
        if comm.allreduce(bool(self._pc and self._pc.getFailedReason()), MPI.LOR):
            raise InputError(
                "the factorisation for the potential failed, for lack of memory or on a degenerate mesh.\n"
                '  Set solver.linear_solver = "gamg".'
            )

    def solve(self) -> None:
        """Collective."""
        whole = self._transpose.gather().reshape(-1, SIDES)
        if self._pc:
            self._b.getDenseArray()[...] = whole
            self._pc.matApply(self._b, self._x)
            whole[...] = self._x.getDenseArray(readonly=True)
        self._transpose.scatter()

    def _factorised(self, received: list[tuple[Indices, list[Array]]], size: int, stack: ExitStack) -> PETSc.PC:
        """This rank's factors, as the blocks of one matrix, from each rank's dofs and its parts of them."""
        numbers, entries = zip(*received, strict=True)
        places = tuple(np.hstack([own[np.array(np.triu_indices(len(own)))] for own in numbers]))
        blocks = [sparse.csr_array((np.concatenate(own), places), (size, size)) for own in zip(*entries)]
        upper, comm = sparse.block_diag(blocks, "csr"), PETSc.COMM_SELF
        csr = upper.indptr.astype(PETSc.IntType), upper.indices.astype(PETSc.IntType), upper.data
        matrix = owned(stack, PETSc.Mat().createSBAIJ(upper.shape, 1, csr=csr, comm=comm))
        self._b, self._x = (owned(stack, PETSc.Mat().createDense((upper.shape[0], SIDES), comm=comm)) for _ in "bx")
        self._b.assemble()
        self._x.assemble()
        pc = owned(stack, PETSc.PC().create(comm))
        pc.setOperators(matrix)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps" if _HAS_MUMPS else "petsc")
        pc.setUp()
        return pc
