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
from fenicsbary.domain.axis import Axis
from fenicsbary.domain.connectivity import components
from fenicsbary.domain.mesh import Domain
from fenicsbary.domain.space import create_space
from fenicsbary.methods.protocols import aim
from fenicsbary.methods.spacetime import precision
from fenicsbary.methods.spacetime.adaptivity.refinement import Resolution
from fenicsbary.methods.spacetime.levels import TIME_BLOCK, Level, coarsen
from fenicsbary.methods.spacetime.memory import BY_MODES, require_fit, size_of
from fenicsbary.methods.spacetime.resolution import DEGREE, pixel_loss, vertex_loss, with_default_grid
from fenicsbary.methods.spacetime.scheme import Method, Scheme
from fenicsbary.methods.spacetime.travel import estimate_travel, resting_species, time_cells_for, time_points_needed
from fenicsbary.planning.admissible import density_range
from fenicsbary.planning.masses import balanced
from fenicsbary.planning.memory import bytes_available
from fenicsbary.planning.obstacles import closing_cells, leak_of, obstacle_defect, outside_obstacles
from fenicsbary.problem.config import Config, DiscretizationTable, SolverTable
from fenicsbary.problem.model import Model

log = logging.getLogger("fenicsbary")


class Discretisation(NamedTuple):
    config: Config  # with the grid and the linear solver filled in
    inputs: Inputs
    scheme: Scheme
    memory: int  # the estimated peak, in bytes
    defect: str | None  # a warning, if this grid does not resolve the obstacle


def discretise(
    asked: Survey, model: Model, method: Method, grid: Resolution | None = None, mesh: Domain | None = None
) -> Discretisation:
    """On `grid`, or else on the first grid to try. `asked` is the problem with the user's own settings alone.

    `mesh` is the domain of an earlier grid, which is used again if it came from the user's mesh.
    """
    survey = grid.on(asked) if grid else with_default_grid(asked)
    config, available, elements = survey.config, bytes_available(survey.comm), asked.config.discretization
    # A high degree in time is cheap, so time has at least DEGREE. It takes the degree of space only in the paper's
    # method, or if the user set both `degree` and `time_cells`.
    is_tied = method.has_one_degree or (elements.degree and elements.time_cells)
    time_cells = config.discretization.time_cells
    time_degree = config.discretization.time_degree or (survey.degree if is_tied else max(survey.degree, DEGREE))
    time_points = time_cells * time_degree if time_cells else TIME_BLOCK
    size = size_of(survey, model, time_points, method.has_active_set, method.may_round)
    require_fit(size, method.footprint, config, available)  # before the mesh is built

    inputs = load_inputs(survey, mesh if survey.source else None)
    points, space = inputs.data.points, create_space(inputs.data.points)
    leak = leak_of(inputs, space)
    if not (grid or asked.config.domain.cells) and (cells := closing_cells(leak, points, config.domain)):
        return discretise(asked.on_grid(cells, elements.degree), model, method)
    data = outside_obstacles(model, inputs.data)
    is_open = np.ones(points.shape[0], bool) if data.blocked is None else ~data.blocked.all(axis=1)
    data = balanced(model, data, *components(space, is_open))
    bounds = density_range(model, data, method.limits)
    levels = coarsen(Level(data, space))

    pilot = BY_MODES.linear_solver(replace(size, time_points=TIME_BLOCK), "auto")
    travel, resting = estimate_travel(model, levels[0], SolverTable(linear_solver=pilot)), resting_species(model, data)
    needed = time_points_needed(model, levels, travel.max())
    time = Axis(time_cells or time_cells_for(needed[-1], time_degree), time_degree)
    moving = ~resting | resting.all()
    typical = math.sqrt(np.average(travel[moving] ** 2, weights=model.weights[moving]))
    noise = precision.rounding_noise(model, data, typical, space.diameter, time.point_count)
    may_round = size.may_round and noise < precision.MOST_NOISE * aim(config)
    size = replace(size, time_points=time.point_count, may_round=may_round)
    memory = require_fit(size, method.footprint, config, available)
    bounds, noise = (density_range(model, data, precision.LIMITS), noise) if size.dtype == np.float32 else (bounds, 0)

    tolerance = method.default_tolerance if config.solver.tolerance is None else config.solver.tolerance
    linear_solver = method.footprint.linear_solver(size, config.solver.linear_solver)
    solver = replace(config.solver, linear_solver=linear_solver, tolerance=tolerance)
    if solver.petsc_options and solver.linear_solver != "gamg":
        log.warning(f'solver.petsc_options has no effect: the "{solver.linear_solver}" solver uses no KSP.')
    typical = max(typical, points.spacing)
    fit = None if resting.any() else _filtering_fit(inputs)
    mode_filter = (fit.projected, fit.unresolved_fraction) if fit else (np.asarray, None)
    loss = pixel_loss(survey) or (0.0 if resting.any() else vertex_loss(survey, inputs))
    loss += survey.loss
    scheme = Scheme(
        model,
        method,
        levels,
        needed,
        time,
        size.dtype,
        noise,
        bounds,
        typical,
        solver,
        aim(config),
        loss,
        resting,
        *mode_filter,
    )
    config = replace(config, discretization=DiscretizationTable(points.degree, time.cells, time.degree), solver=solver)
    return Discretisation(config, inputs, scheme, int(memory), obstacle_defect(leak, data, config.domain))


def _filtering_fit(inputs: Inputs) -> Fit | None:
    """The projection onto vertex values that serves as the spurious-mode filter, if this grid needs one.

    With one Gauss point in each child of a split cell, ρ has modes that φ hardly sees. They hold most of its error.
    """
    native, data = inputs.native, inputs.data
    if not isinstance(native, MeshNative) or native.on_cells or data.blocked is not None or data.points.degree > 1:
        return None
    source = native.source
    return native.fit if (source.is_split, source.table.refine, source.degree) == (True, 0, 1) else None
