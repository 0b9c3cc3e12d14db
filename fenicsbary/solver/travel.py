"""How far the mass will travel, estimated before the solve."""

from contextlib import ExitStack
from functools import reduce

import numpy as np

from fenicsbary.problem.config import SolverTable
from fenicsbary.problem.model import Model
from fenicsbary.solver.levels import Level
from fenicsbary.solver.potential.choice import helmholtz_solver
from fenicsbary.solver.team import Team


def estimate_travel(model: Model, level: Level, settings: SolverTable) -> np.ndarray:
    """The mean distance for each species, along the domain. Collective.

    The flux ∇ψ with −Δψ = ρ⁰ − ρ¹ carries one density to the other, so ∫|∇ψ| bounds their W₁ distance, and closely.
    """
    data, space, points = level.data, level.space, level.data.points
    shapes = data.ends / points.integrate(data.ends)[:, None, None]
    count, dimension = len(model.species), points.domain.dimension
    excess = shapes[:count] - (shapes[count:] if model.is_distance else np.tensordot(model.weights, shapes, 1))

    cells = space.cells(points.degree)
    value = reduce(np.kron, [cells.value] * dimension)
    slopes = [
        reduce(np.kron, [cells.slope[a] if a == b else cells.value for b in range(dimension)]) for a in range(dimension)
    ]
    with ExitStack() as stack:
        solver = helmholtz_solver(settings, space, np.full(count, 1 / space.diameter**2), Team(), stack)
        for row, source in zip(solver.values, excess, strict=True):
            tested = (source * points.weights) @ value / solver.units[0]
            row[:] = np.bincount(space.cell_dofs.ravel(), tested.ravel(), len(row))
        solver.solve()
    psi = solver.units[1] * solver.values.astype(np.float64)[:, space.cell_dofs]
    flux = np.stack([psi @ slope.T for slope in slopes], axis=-1)
    if cells.metric.size:
        flux = np.einsum("cqab,icqb->icqa", cells.metric, flux)
    return points.integrate(np.linalg.norm(flux, axis=-1))
