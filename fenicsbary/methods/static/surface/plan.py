"""The inputs on a surface, and whether its vertices can hold them."""

import numpy as np

from fenicsbary.densities.inputs import load_inputs
from fenicsbary.densities.survey import Survey
from fenicsbary.domain.points import GaussPoints
from fenicsbary.methods.advice import setting
from fenicsbary.methods.protocols import aim
from fenicsbary.methods.static.march import resolves_growth
from fenicsbary.methods.static.plan import Discretised, demand, growth_rate
from fenicsbary.methods.static.surface.geometry import VARIANCE
from fenicsbary.methods.static.surface.hierarchy import SurfaceHierarchy
from fenicsbary.methods.static.surface.resolution import bytes_needed, node_spacing, own_spacing, shape_cells
from fenicsbary.methods.static.surface.vertices import make_vertices
from fenicsbary.planning.masses import balanced
from fenicsbary.planning.memory import bytes_available, refusal
from fenicsbary.problem.model import Model

# On fewer vertices than this the spacetime method is quick, and its high degree shows more than the vertices can.
_FEWEST_VERTICES = 600
# So it does where the nodes would have to be this many times as far apart as the vertices under the mass.
_MOST_THINNING = 2.0


def on_surface(survey: Survey, model: Model, is_optional: bool) -> Discretised | None:
    """Collective."""
    source, comm, alpha = survey.source, survey.comm, growth_rate(model)
    if is_optional:
        if not source or source.degree > 1 or source.table.refine:
            return None
        if comm.bcast(source.user and max(corners.max() for corners in source.user.corners) + 1) < _FEWEST_VERTICES:
            return None
    # One point in each piece of a split cell holds the values on the vertices. A small mesh can afford slopes too.
    is_large = (
        source and source.is_split and source.cell_count > 3000 and source.degree == 1 and not source.table.refine
    )
    degree = survey.config.discretization.degree or (1 if is_large else 2)
    survey = survey.on_grid(
        survey.config.domain.cells or (None if source else shape_cells(survey.config.domain)), degree
    )
    config, inputs = survey.config, load_inputs(survey)
    points, ends = inputs.data.points, inputs.data.ends
    vertices = make_vertices(points, source)
    mesh, values = vertices.mesh, vertices.fitted(ends / points.integrate(ends)[:, None, None])
    loss = _loss(points, ends, vertices.at_points(values))
    own = own_spacing(mesh, values.mean(axis=0) * mesh.areas)

    def spacing(accuracy: float) -> float:
        return node_spacing(mesh, own, alpha, demand(accuracy, model.is_distance))

    def finer(error: float) -> str:
        for accuracy in (aim(config) / factor for factor in (2, 3, 6, 10)):
            if spacing(accuracy) < 0.9 * hierarchy.spacing and loss < error / 2:
                return setting({"solver.accuracy": accuracy}) + ", which cuts the triangles finer."
        if source:
            return setting({"solver.method": "static", "domain.refine": source.table.refine + 1}) + "."
        return setting({"domain.cells": [2 * n for n in config.domain.cells or ()]}) + "."

    hierarchy = SurfaceHierarchy(vertices, values, spacing(aim(config)), alpha, loss)
    if is_optional and (hierarchy.spacing > _MOST_THINNING * own or (loss > aim(config) and not model.is_distance)):
        return None
    if not resolves_growth(alpha, 1.5 * VARIANCE * hierarchy.spacing**2, is_optional):
        return None
    data = balanced(model, inputs.data, int(mesh.parts.max()) + 1, vertices.parts)

    fine, count = hierarchy.fine[0], len(model.species)
    nodes = int(np.minimum(2.5 * fine.areas, 1).sum())
    needed = bytes_needed(len(fine), nodes, points.count, len(ends), bool(alpha), comm.size)
    if needed > (available := bytes_available(comm)):
        cure = "Use fewer densities or fewer ranks, or a coarser mesh"
        raise refusal(needed, available, f"for {count} densities on {nodes:,} nodes", cure)
    space = f"{config.domain.type}, {len(mesh):,} vertices" + f", cut into {len(fine):,}" * (len(fine) > len(mesh))
    return Discretised(config, inputs, data, hierarchy, int(needed), space, finer)


def _loss(points: GaussPoints, densities: np.ndarray, held: np.ndarray) -> float:
    """The mean L1 distance of the densities, with unit mass, from what the vertices hold of them."""
    unit = densities / points.integrate(densities)[:, None, None]
    return float(points.integrate(abs(unit - held.reshape(unit.shape))).mean())
