"""The φ solver that the settings name."""

from contextlib import ExitStack
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fenicsbary.densities.data import Data
from fenicsbary.domain.space import Space
from fenicsbary.methods.spacetime.potential.modes import HelmholtzSolver, PotentialSolver, modal_solver
from fenicsbary.methods.spacetime.potential.species import separated_solver
from fenicsbary.methods.spacetime.potential.tensor import TensorSolver
from fenicsbary.methods.spacetime.state import State
from fenicsbary.methods.spacetime.steps import Steps
from fenicsbary.problem.config import SolverTable
from fenicsbary.problem.model import Model
from fenicsbary.runtime.threads import ThreadPool

# The weight in A of exact integration, beside the k-point Gauss rule. It removes that rule's hourglass modes; a larger
# weight would shorten the φ step.
_EXACT_FRACTION = 0.05


def helmholtz_solver(
    settings: SolverTable, space: Space, shifts: NDArray[np.float64], pool: ThreadPool, stack: ExitStack
) -> HelmholtzSolver:
    if settings.linear_solver == "tensor":
        return TensorSolver(space, shifts, _EXACT_FRACTION, pool, stack)
    # These are imported late, since boxes need neither SuperLU nor the PETSc solvers.
    from fenicsbary.methods.spacetime.potential.cholesky import CholeskySolver
    from fenicsbary.methods.spacetime.potential.gamg import GamgSolver

    if settings.linear_solver == "cholesky":
        return CholeskySolver(space, shifts, _EXACT_FRACTION, pool)
    rules = {space.points.degree: 1.0, space.points.degree + 1: 0.2}
    return GamgSolver(space, shifts, rules, {"ksp_rtol": 1e-2, **settings.petsc_options}, stack)


def by_modes(
    settings: SolverTable, model: Model, data: Data, state: State, steps: Steps, pool: ThreadPool, stack: ExitStack
) -> PotentialSolver:
    """All species at once: the paper's (30)."""
    spacetime = state.spacetime
    helmholtz = partial(helmholtz_solver, settings, spacetime.space.weighted(steps.step_scale), pool=pool, stack=stack)
    arguments = model, spacetime, steps, _EXACT_FRACTION, helmholtz, pool
    # The other solvers need the modes sorted by λ, and reordering them would cost what separating saves.
    separated = separated_solver(*arguments) if settings.linear_solver == "tensor" else None
    return separated or modal_solver(*arguments)


def by_species(
    settings: SolverTable, model: Model, data: Data, state: State, steps: Steps, pool: ThreadPool, stack: ExitStack
) -> PotentialSolver:
    """In Gauss–Seidel order: the paper's (31a)."""
    from fenicsbary.methods.spacetime.extruded import can_extrude
    from fenicsbary.methods.spacetime.potential.paper import ExtrudedSweep, FactoredSweep

    options = {"ksp_rtol": 1e-4, **settings.petsc_options}
    if can_extrude(state.spacetime):
        return ExtrudedSweep(model, data, state, options, stack)
    return FactoredSweep(model, state.spacetime, options, stack)
