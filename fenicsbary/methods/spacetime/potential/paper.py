"""The paper's φ step (31a): one Gauss–Seidel sweep over the species from δφ = 0, each solved by a KSP with GAMG."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import ufl
import dolfinx
from petsc4py import PETSc

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.forms.assembly import compiled, local_matrix
from fenicsbary.forms.lagrangian import potential_step, proximal_term
from fenicsbary.methods.spacetime.assembled import Problem
from fenicsbary.methods.spacetime.descent import metric_weights
from fenicsbary.methods.spacetime.potential.gamg import GamgSolver, Helmholtz
from fenicsbary.methods.spacetime.potential.krylov import Krylov
from fenicsbary.methods.spacetime.potential.modes import eigenmodes, time_factors
from fenicsbary.methods.spacetime.potential.petsc import DofLayout, distributed
from fenicsbary.methods.spacetime.state import State
from fenicsbary.methods.spacetime.steps import paper_steps
from fenicsbary.methods.spacetime.tensor_product import Spacetime
from fenicsbary.problem.model import Model


def _alike(model: Model) -> list[int]:
    """For each species, the first whose diagonal block of A is the same, so that they can share a preconditioner."""
    weights, reaction_weights = metric_weights(model)
    keys = np.stack([weights, model.gamma**2 @ (1 / reaction_weights)], axis=1)
    return [int(np.argmax(np.isclose(keys, key, rtol=1e-13, atol=0).all(axis=1))) for key in keys]


class WholeForms(Problem):
    """The φ step's forms on the extruded mesh, tested with the species that `select` has chosen."""

    def __init__(self, model: Model, spacetime: Spacetime) -> None:
        super().__init__(model, spacetime)
        mesh, count = self.extruded.mesh, spacetime.species
        self.scalars = self.extruded.potentials()
        self._test, self._trial = (dolfinx.fem.Constant(mesh, np.zeros(count)) for _ in range(2))
        terminal = dolfinx.fem.Constant(mesh, float(not model.is_distance))
        self.operator, self.residual = map(
            compiled,
            potential_step(
                self.lagrangian,
                proximal_term(mesh, spacetime.time.degree, self.phi, self.network, terminal),
                self.phi,
                ufl.as_vector([e * ufl.TestFunction(self.scalars) for e in self._test]),
                ufl.as_vector([e * ufl.TrialFunction(self.scalars) for e in self._trial]),
            ),
        )

    def select(self, row: int, column: int) -> None:
        self._test.value, self._trial.value = np.eye(len(self._test.value))[[row, column]]


class ExtrudedSweep:
    """On the extruded mesh, where DOLFINx assembles both the operator and the residual."""

    def __init__(self, model: Model, data: Data, state: State, options: Mapping[str, Any], stack: ExitStack) -> None:
        self._data, self._state = data, state
        self._forms = forms = WholeForms(model, state.spacetime)
        self._dofs, self._block_dofs = map(forms.extruded.dofs, (forms.scalars, forms.phi.function_space))
        index_map = forms.scalars.dofmap.index_map
        numbers = index_map.local_to_global(np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32))
        self.krylovs: list[Krylov] = []
        for i, first in enumerate(_alike(model)):
            if i == first:
                forms.select(i, i)
                matrix = distributed(
                    data.points.comm, local_matrix(forms.operator), numbers, index_map.size_global, stack
                )
                if model.is_distance and not model.gamma[i].any():
                    _pin_constants(matrix)
            self.krylovs.append(Krylov(matrix, matrix, options, stack) if i == first else self.krylovs[first])
        self._layout = DofLayout(matrix, numbers, stack)

    def solve(self, residual: Array, ascent: Array) -> None:
        forms, layout, spacetime = self._forms, self._layout, self._state.spacetime
        forms.assign(self._state, self._data)
        delta = forms.phi.x.array.reshape(-1, spacetime.species)
        delta[...] = ascent[...] = 0
        for i, krylov in enumerate(self.krylovs):
            forms.select(i, i)
            layout.values[:] = 0
            dolfinx.fem.assemble_vector(layout.values, forms.residual)  # type: ignore[arg-type]
            layout.solve(krylov.solve)
            delta[self._block_dofs, i] = layout.values[self._dofs]
            ascent[:, spacetime.columns[i]] = layout.values[self._dofs] @ spacetime.from_nodal.T


def _pin_constants(matrix: PETSc.Mat) -> None:
    """Raise the diagonal slightly, which makes A regular and keeps it dominant.

    With both ends given and no reaction, φ is determined only up to a constant.
    """
    diagonal = matrix.getDiagonal()
    diagonal.scale(1 + 1e-10)
    matrix.setDiagonal(diagonal)
    diagonal.destroy()


class FactoredSweep:
    """Where there is no extruded mesh, as on volumes and surfaces.

    Each species is solved for in the eigenbasis of its own time factors, with no spacetime matrix.
    """

    def __init__(self, model: Model, spacetime: Spacetime, options: Mapping[str, Any], stack: ExitStack) -> None:
        self._spacetime, self._weights = spacetime, metric_weights(model)[0]
        space, count = spacetime.space, spacetime.time.node_count
        shape, full = (spacetime.species, count) * 2, {space.points.degree + 1: 1.0}
        self._operator, mass = (m.reshape(shape) for m in time_factors(model, spacetime.time, paper_steps(model), 1.0))
        self._mass = Helmholtz(space, full, np.zeros(count), np.ones(count))
        self.blocks: list[tuple[Array, GamgSolver]] = []
        for i, first in enumerate(_alike(model)):
            shifts, vectors = eigenmodes(self._operator[i, :, i], mass[i, :, i], space.diameter)
            self.blocks.append(
                (vectors, GamgSolver(space, shifts, full, options, stack)) if i == first else self.blocks[first]
            )

    def solve(self, residual: Array, ascent: Array) -> None:
        spacetime, deltas = self._spacetime, list[Array]()
        ascent[...] = 0
        for i, (vectors, solver) in enumerate(self.blocks):
            b = self._weights[i] * residual[:, spacetime.columns[i]] @ spacetime.from_nodal
            if deltas:
                b -= self._mass(np.sum([delta @ self._operator[j, :, i] for j, delta in enumerate(deltas)], axis=0))
            solver.values[...] = (b @ vectors).T
            solver.solve()
            deltas.append((vectors @ solver.values).T)
            ascent[:, spacetime.columns[i]] = deltas[i] @ spacetime.from_nodal.T
