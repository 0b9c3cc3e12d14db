"""The discrete problem on one grid: its inputs, levels, time axis and solver. All functions are collective."""

import logging
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fenicsbary.densities.inputs import Inputs, load_inputs
from fenicsbary.densities.mesh.fit import Fit
from fenicsbary.densities.mesh.native import MeshNative
from fenicsbary.densities.survey import Survey
from fenicsbary.domain.mesh import Domain
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.planning.admissible import density_range
from fenicsbary.planning.masses import balanced
from fenicsbary.planning.memory import bytes_available, choose_solver, require_fit, size_of
from fenicsbary.planning.obstacles import closing_cells, leak_of, obstacle_defect, outside_obstacles
from fenicsbary.planning.refinement import Grid
from fenicsbary.planning.resolution import DEGREE, pixel_loss, vertex_loss, with_default_grid
from fenicsbary.planning.travel import estimate_travel, resting_species, time_cells_for, time_points_needed
from fenicsbary.problem.config import Config, DiscretizationTable, SolverTable
from fenicsbary.problem.model import Model
from fenicsbary.solution import aim
from fenicsbary.solver.levels import Level, coarsen
from fenicsbary.solver.scheme import Method, Scheme
from fenicsbary.spacetime.axis import Axis
from fenicsbary.spacetime.space import create_space

log = logging.getLogger("fenicsbary")


class Discretisation(NamedTuple):
    config: Config  # with the grid and the linear solver filled in
    inputs: Inputs
    scheme: Scheme
    memory: int
    defect: str | None  # what is wrong with the obstacle on this grid


def discretise(
    asked: Survey, model: Model, method: Method, grid: Grid | None = None, mesh: Domain | None = None
) -> Discretisation:
    """On `grid`, or else the first to try. `mesh` is an earlier grid's, to use again."""
    survey = grid.on(asked) if grid else with_default_grid(asked)
    config, available, elements = survey.config, bytes_available(survey.comm), asked.config.discretization
    # Time is cheap to resolve at a high degree, but the paper's method and a grid that the user set have one degree.
    is_tied = method.is_gauss_seidel or (elements.degree and elements.time_cells)
    time_cells = config.discretization.time_cells
    time_degree = config.discretization.time_degree or (survey.degree if is_tied else max(survey.degree, DEGREE))
    size = size_of(survey, model, time_cells * time_degree if time_cells else WIDTH, method.is_gauss_seidel)
    require_fit(size, config.solver, available, config.domain.cells)  # before the mesh is built

    inputs = load_inputs(survey, mesh if survey.source else None)
    points, space = inputs.data.points, create_space(inputs.data.points)
    leak = leak_of(inputs, space)
    if not (grid or asked.config.domain.cells) and (cells := closing_cells(leak, points, config.domain)):
        return discretise(asked.on_grid(cells, elements.degree), model, method)
    data = balanced(model, outside_obstacles(model, inputs.data), space)
    bounds = density_range(model, data, method.limits)
    levels = coarsen(Level(data, space))

    pilot = choose_solver(replace(size, time_points=WIDTH, is_gauss_seidel=False), SolverTable(), available)
    travel, resting = estimate_travel(model, levels[0], SolverTable(linear_solver=pilot)), resting_species(model, data)
    needs = time_points_needed(model, levels, travel.max())
    time = Axis(time_cells or time_cells_for(needs[-1], time_degree), time_degree)
    size = replace(size, time_points=time.point_count)
    memory = require_fit(size, config.solver, available, config.domain.cells)

    tolerance = method.tolerance if config.solver.tolerance is None else config.solver.tolerance
    solver = replace(config.solver, linear_solver=choose_solver(size, config.solver, available), tolerance=tolerance)
    if solver.petsc_options and solver.linear_solver != "gamg":
        log.warning(f'solver.petsc_options has no effect: the "{solver.linear_solver}" solver uses no KSP.')
    moving = ~resting | resting.all()
    typical = max(math.sqrt(np.average(travel[moving] ** 2, weights=model.weights[moving])), points.spacing)
    fit = None if resting.any() else _sieving_fit(inputs)
    sieve = (fit.projected, fit.grain) if fit else (np.asarray, None)
    loss = pixel_loss(survey) or (0.0 if resting.any() else vertex_loss(survey, inputs))
    scheme = Scheme(model, method, levels, needs, time, bounds, typical, solver, aim(config), loss, resting, *sieve)
    config = replace(config, discretization=DiscretizationTable(points.degree, time.cells, time.degree), solver=solver)
    return Discretisation(config, inputs, scheme, int(memory), obstacle_defect(leak, data, config.domain))


def _sieving_fit(inputs: Inputs) -> Fit | None:
    """With one point in each part of a split cell, ρ has modes that φ hardly sees. They hold most of its error."""
    native, data = inputs.native, inputs.data
    if not isinstance(native, MeshNative) or native.on_cells or data.blocked is not None or data.points.degree > 1:
        return None
    source = native.source
    return native.fit if (source.is_split, source.table.refine, source.degree) == (True, 0, 1) else None
