"""The direct solver for meshes: MUMPS factors K + λ M once for each rung of a ladder of λ."""

from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fenicsbary.solver.potential.petsc import distributed, owned
from fenicsbary.solver.potential.transpose import Transpose
from fenicsbary.spacetime.space import Space

Array = NDArray[np.float64]

LADDER_RATIO = 2.0


def ladder(shifts: Array) -> Array:
    """Each of the rising `shifts`, rounded up by less than LADDER_RATIO to the largest of its neighbours."""
    rungs, start = shifts.copy(), 0
    while start < len(shifts):
        stop = int(np.searchsorted(shifts, LADDER_RATIO * shifts[start]))
        rungs[start:stop], start = shifts[stop - 1], stop
    return rungs


class CholeskySolver:
    units = 1.0, 1.0

    def __init__(self, space: Space, shifts: Array, full: float, stack: ExitStack) -> None:
        self._transpose = transpose = Transpose(space, len(shifts), np.float64, stack)
        self.values = transpose.values
        self._rungs = []
        rungs = ladder(shifts)[transpose.modes]
        with ExitStack() as setup:
            stiffness, mass = self._group_matrices(space, len(shifts), full, setup)
            for shift in np.unique(rungs):
                modes = slice(*(int(np.searchsorted(rungs, shift, side)) for side in ("left", "right")))
                matrix = owned(setup, stiffness.copy())
                matrix.axpy(shift, mass)
                matrix.setOption(PETSc.Mat.Option.SPD, True)
                pc = owned(setup, PETSc.PC().create(transpose.group))
                pc.setOperators(matrix)
                pc.setType("cholesky")
                pc.setFactorSolverType("mumps")
                pc.setUp()
                sizes = ((transpose.whole.shape[1], space.size), (None, modes.stop - modes.start))
                b, x = (owned(stack, PETSc.Mat().createDense(sizes, comm=transpose.group).setUp()) for _ in "bx")
                self._rungs.append((modes, owned(stack, pc.getFactorMatrix()), b, x))

    def solve(self) -> None:
        whole = self._transpose.gather()
        for modes, factor, b, x in self._rungs:
            b.getDenseArray()[...] = whole[modes].T
            factor.matSolve(b, x)
            whole[modes] = x.getDenseArray().T
        self._transpose.scatter()

    def _group_matrices(self, space: Space, count: int, full: float, stack: ExitStack) -> list[PETSc.Mat]:
        """A copy of K and M for each group. The Gauss rule's own matrices are in them, so they dominate on any cell."""
        gauss, exact = (space.matrices(space.points.degree + extra) for extra in (0, 1))
        parts = [g + full * e for g, e in zip(gauss, exact, strict=True)]
        matrices = [distributed(space.comm, part, space.global_dofs, space.size, stack) for part in parts]
        groups = min(count, space.comm.size)
        return [owned(stack, matrix.getRedundantMatrix(groups, self._transpose.group)) for matrix in matrices]
