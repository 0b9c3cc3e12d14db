"""The iterative solver: one PETSc KSP for all modes, matrix-free, with GAMG built on the low-order refined matrix."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from scipy import sparse
from petsc4py import PETSc

from fenicsbary.arrays import Array
from fenicsbary.domain.space import Space
from fenicsbary.kernels.gradient import add_helmholtz, block_size
from fenicsbary.kernels.jit import packs, specialise
from fenicsbary.methods.spacetime.potential.krylov import Krylov
from fenicsbary.methods.spacetime.potential.petsc import DofLayout, distributed, owned
from fenicsbary.methods.spacetime.state import as_rows
from fenicsbary.methods.spacetime.tensor_product import pack_count


class Helmholtz:
    """This rank's part of (aⱼK + bⱼM) xⱼ for each column j, without a matrix.

    K and M are a weighted sum of Gauss rules, which `rules` gives as {points per axis: weight}.
    """

    def __init__(self, space: Space, rules: Mapping[int, float], a: Array, b: Array) -> None:
        dimension, nodes = space.points.domain.dimension, space.cell_dofs.shape[1]
        self._x, self._y = (packs(len(space.global_dofs), pack_count(len(a))) for _ in "xy")
        self._terms = []
        for count, weight in rules.items():
            factors = packs(2, pack_count(len(a)))
            as_rows(factors)[:, : len(a)] = weight * a, weight * b
            size, order = block_size(count**dimension), np.arange(len(space.cell_dofs))
            scratch = packs(1 + dimension, size * count**dimension), packs(2, dimension, size * nodes)
            self._terms.append((space.cells(count), order, self._x, *factors, self._y, *scratch))
        self._add = specialise(add_helmholtz, *self._terms[0])

    def __call__(self, x: Array) -> Array:
        """(dof, column). The result is valid until the next call."""
        as_rows(self._x)[:, : x.shape[1]] = x
        self._y[...] = 0
        for arguments in self._terms:
            self._add(*arguments)
        return as_rows(self._y)[:, : x.shape[1]]


class GamgSolver:
    units = 1.0, 1.0

    def __init__(
        self, space: Space, shifts: Array, rules: Mapping[int, float], options: Mapping[str, Any], stack: ExitStack
    ) -> None:
        count, comm = len(shifts), space.comm
        self._apply = Helmholtz(space, rules, np.ones(count), shifts)

        # The modes do not couple, so GAMG builds a hierarchy for each within the one matrix.
        stiffness, mass = space.low_order_matrices()
        stiffness.data[np.abs(stiffness.data) < 1e-13 * stiffness.data.max(initial=0)] = 0
        blocks = (sparse.kron(m, sparse.diags(d), "csr") for m, d in ((stiffness, np.ones(count)), (mass, shifts)))
        unknowns = (space.global_dofs[:, None] * count + np.arange(count)).ravel()
        low_order = distributed(comm, sum(blocks), unknowns, space.size * count, stack)

        self._layout = DofLayout(low_order, unknowns, stack)
        self.values, self.slots = self._layout.values.reshape(-1, count).T, np.arange(count)
        operator = owned(stack, PETSc.Mat().createPython(low_order.getSizes(), self, low_order.comm))
        self.krylov = Krylov(operator, low_order, options, stack)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls this for y = A x."""
        self._layout.take(x)
        self.values.T[...] = self._apply(self.values.T)
        self._layout.sum_into(y)

    def solve(self) -> None:
        self._layout.solve(self.krylov.solve)
