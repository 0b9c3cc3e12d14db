"""Before the solve: whether the mass will move, how far, and how many time points that takes."""

import math
from contextlib import ExitStack

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.domain.space import Space
from fenicsbary.methods.spacetime.levels import TIME_BLOCK, Level
from fenicsbary.methods.spacetime.potential.choice import helmholtz_solver
from fenicsbary.problem.config import SolverTable
from fenicsbary.problem.model import LEAST_WEIGHT, Model
from fenicsbary.runtime.threads import ThreadPool


def estimate_travel(model: Model, level: Level, settings: SolverTable) -> Array:
    """(species,): the mean distance that its mass moves, measured within the domain. Collective.

    The flux ∇ψ with −Δψ = ρ⁰ − ρ¹ carries one density to the other, so ∫|∇ψ| is a close upper bound on their W₁
    distance. For a barycenter, the weighted mean of the inputs stands in for ρ¹.
    """
    data, space, points, count = level.data, level.space, level.data.points, len(model.species)
    shapes = data.ends / points.integrate(data.ends)[:, None, None]
    excess = shapes[:count] - (shapes[count:] if model.is_distance else np.tensordot(model.weights, shapes, 1))
    with ExitStack() as stack:
        solver = helmholtz_solver(settings, space, np.full(count, 1 / space.diameter**2), ThreadPool(), stack)
        solver.values[solver.slots] = [space.tested(source) / solver.units[0] for source in excess]
        solver.solve()
    potentials = solver.units[1] * solver.values[solver.slots].astype(float)
    return np.array([points.integrate(_steepness(space, psi)) for psi in potentials])


def resting_species(model: Model, data: Data) -> NDArray[np.bool_]:
    """(species,): those that need not move. Collective.

    That is all of them if the ends are equal, or all of positive weight if those are equal.
    """
    is_heavy = model.weights > LEAST_WEIGHT if not model.reactions else np.ones(len(model.species), bool)
    initial = data.initial[is_heavy]
    gap = data.points.integrate(np.abs(initial - (initial[0] if data.target is None else data.target)))
    is_free = not any(species.beta or species.running_cost for species in model.species)
    return is_heavy & is_free & (gap <= 1e-12 * data.points.integrate(initial)).all()


def time_points_needed(model: Model, levels: list[Level], travel: float) -> list[float]:
    """An estimate for each level.

    From one time point to the next, the mass may move by about the spacing of the Gauss points, or by half the width of
    the inputs' edges if that is more.
    """
    # Obstacles, caps and mobilities can make sharp edges that the inputs do not have.
    is_free = (
        levels[0].data.blocked is None and model.max_density == np.inf and not any(s.mobility for s in model.species)
    )
    width = _edge_width(levels[-1]) if is_free else 0
    # `travel` is a mean, and some edges go much further. Off a box, the points are finer than what they resolve.
    points = 0.6 if levels[0].data.points.domain.box else 1.0
    return [travel / max(points * level.data.points.spacing, 0.5 * width) for level in levels]


def time_cells_for(points: float, degree: int) -> int:
    """The time cells for that many `points`, in one to four whole blocks. Only the error estimate can ask for more."""
    return max(2, min(max(math.ceil(points / TIME_BLOCK), 1), 4) * TIME_BLOCK // degree)


def _edge_width(level: Level) -> float:
    """The least, over the inputs, of a typical density over its typical slope. Collective.

    That is 1.3 standard deviations for a Gaussian. An edge that the polynomials do not resolve counts as 0.
    """
    space, integrate, spacing = level.space, level.data.points.integrate, level.data.points.spacing
    widths = [np.inf]
    for rho in level.data.ends:
        # The slope is that of a continuous projection, so that jumps between cells count.
        nodal = space.continuous(rho)
        slope, misfit = _steepness(space, nodal), np.abs(rho - space.values(nodal))
        mass, square, variation, energy, jumps = integrate(np.stack([rho, rho**2, slope, slope**2, misfit]))
        if energy:
            width = square / mass * variation / energy
            # An image's edges and a narrow Gaussian can be equally wide. Their relative misfits, about 0.06 and 0.01,
            # tell them apart.
            is_sharp = width < 4 * spacing and jumps > 0.04 * spacing * variation
            widths.append(0 if is_sharp else width)
    return float(min(widths))


def _steepness(space: Space, psi: Array) -> Array:
    """|∇ψ| at the Gauss points."""
    return np.asarray(np.linalg.norm(space.gradient(psi), axis=-1))
