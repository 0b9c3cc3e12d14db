"""The space grid that a run tries first where the user set none, and the finest that its inputs have detail for."""

from collections.abc import Iterable
from math import ceil
from typing import Any

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.densities.box.bins import bin_width
from fenicsbary.densities.box.placement import Content, common_shape
from fenicsbary.densities.box.transfer import round_trip_error, shrink
from fenicsbary.densities.inputs import Inputs
from fenicsbary.densities.mesh.fit import holding_degree
from fenicsbary.densities.mesh.native import MeshNative
from fenicsbary.densities.sources import is_formula, is_function, is_on_mesh
from fenicsbary.densities.survey import Survey, labelled
from fenicsbary.domain.source import MeshSource
from fenicsbary.formats.raster import Cloud, Raster
from fenicsbary.runtime.ranks import on_root

DEGREE, MAX_DEGREE = 4, 6
# A grid resolves an image if taking it to the Gauss points and back changes it by less than this, in L¹.
ROUND_TRIP_ERROR = 0.01
# Gauss points along the longest side of a box on the first grid, by dimension: for formulas, at least, and at most.
FORMULA_POINTS = {1: 256, 2: 64, 3: 32}
FEWEST_POINTS = {1: 128, 2: 32, 3: 16}
MOST_POINTS = {1: 1024, 2: 256, 3: 64}
# A mesh starts at the highest degree that gives it no more Gauss points than this: for formulas, and for arrays.
MESH_POINTS = 40_000, 12_000


def with_default_grid(survey: Survey) -> Survey:
    """Fill in the cells and the degree that the user left open. Collective."""
    config, source = survey.config, survey.source
    degree = config.discretization.degree or (_mesh_degree(survey, source) if source else DEGREE)
    cells = config.domain.cells
    if survey.is_box and not cells:
        formulas = any(map(is_formula, config.density + config.target)) or config.constraints.obstacle is not None
        box, contents = np.array(config.domain.bounds), survey.contents.values()
        cells = survey.comm.bcast(on_root(survey.comm, lambda: box_cells(box, degree, contents, formulas)))
    return survey.on_grid(cells if cells or source else _surface_cells(config.domain, degree), degree)


def _surface_cells(domain: Any, degree: int) -> tuple[int, ...]:
    if domain.type == "sphere":
        return cell_counts([32], degree)
    if domain.type == "cylinder":
        sides = np.array([2 * np.pi * domain.radius, domain.height])
        return cell_counts(np.maximum(128 * sides / sides.max(), [64, 16]), degree)
    return cell_counts([128, max(128 * domain.tube_radius / domain.radius, 32)], degree)


def _mesh_degree(survey: Survey, source: MeshSource) -> int:
    """Never so low that values on the vertices would be lost."""
    has_arrays = any(map(is_on_mesh, survey.config.density + survey.config.target))
    affordable = int((MESH_POINTS[has_arrays] / source.cell_count) ** (1 / source.dimension))
    return max(min(affordable, DEGREE), holding_degree(source) if has_arrays else 1)


def most_points(survey: Survey) -> Array | float:
    """The most Gauss points per axis, of a box or of a mesh's cell, that the inputs have detail for. Collective."""
    if any(map(is_formula, survey.config.density + survey.config.target)):
        return np.inf
    if survey.source:
        return _mesh_degree(survey, survey.source) + bool(survey.config.solver.accuracy)
    if not survey.is_box:  # Samples alone, which finer cells would only show as noise.
        return 0

    def on_box() -> Array:
        box, contents = np.array(survey.config.domain.bounds), survey.contents.values()
        sides = np.diff(box)[:, 0] / np.diff(box).max()
        counts = [common_shape(box, [c]) if isinstance(c, Raster) else _points_needed(box, c) * sides for c in contents]
        return np.asarray(np.max(counts, axis=0))

    return np.asarray(survey.comm.bcast(on_root(survey.comm, on_box)))


def pixel_loss(survey: Survey) -> float:
    """The relative L¹ change of the inputs' pixels on the way to the Gauss points and back, on average. Collective."""

    def on_box() -> float:
        domain: Any = survey.config.domain
        losses, tables = [], labelled(survey.config)
        for key, table in tables.items():
            grid = survey.contents.get(key)
            if isinstance(grid, Raster) and not grid.solid and table.weight:
                probe = _probe(grid, 1.5 * max(MOST_POINTS[survey.dimension], survey.degree * max(domain.cells)))
                losses.append(
                    table.weight * round_trip_error(probe, np.array(domain.bounds), domain.cells, survey.degree)
                )
        return sum(losses) / sum(table.weight for table in tables.values())

    return float(survey.comm.bcast(on_root(survey.comm, on_box))) if survey.is_box else 0.0


def vertex_loss(survey: Survey, inputs: Inputs) -> float:
    """The relative L¹ error of representing the inputs by values on the mesh's vertices. Collective.

    It counts if the inputs are given on the vertices, or if the degree is 1.
    """
    native, tables = inputs.native, survey.config.density + survey.config.target
    is_on_vertices = all(map(is_on_mesh, tables)) and not any(map(is_function, tables))
    if not isinstance(native, MeshNative) or native.on_cells or not (is_on_vertices or survey.degree == 1):
        return 0.0
    fractions = [native.fit.unresolved_fraction(values) for values in inputs.data.ends]
    return 2 * float(np.average(fractions, weights=[table.weight for table in tables]))


def cell_counts(points: Iterable[float], degree: int) -> tuple[int, ...]:
    """Cells for about that many points per axis, in counts that coarser levels can halve."""
    wanted = [count / degree for count in points]
    return tuple(1 if n <= 1 else 2 * ceil(n / 2 - 0.25) if n < 7 else 4 * ceil(n / 4 - 0.25) for n in wanted)


def box_cells(box: Array, degree: int, contents: Iterable[Content], formulas: bool) -> tuple[int, ...]:
    """The coarsest grid that holds every input, with at most about a point per pixel, and small enough for a laptop."""
    contents, d = list(contents), len(box)
    sides = np.diff(box)[:, 0] / np.diff(box).max()
    grids = [c for c in contents if isinstance(c, Raster) and not c.solid]
    needs = [_points_needed(box, c) for c in contents if c not in grids] + [FORMULA_POINTS[d]] * formulas
    fewest = min(max([FEWEST_POINTS[d], *needs]), MOST_POINTS[d])
    cells = cell_counts(fewest * sides, degree)
    if grids:
        # Never so few that the solver has no room to move the mass.
        most = np.maximum(common_shape(box, grids), (fewest if needs else 16) * sides)
        grids = [_probe(grid, 1.5 * MOST_POINTS[d]) for grid in grids]
        sizes = [n for n in (16, 32, 48, 64, 80, 96, 128, 160, 192, 256, 384, 512, 768, 1024) if n <= MOST_POINTS[d]]
        candidates = (cell_counts(np.minimum(max(n, fewest) * sides, most), degree) for n in sizes)
        *coarser, finest = dict.fromkeys(candidates)
        holding = (n for n in coarser if all(round_trip_error(g, box, n, degree) <= ROUND_TRIP_ERROR for g in grids))
        cells = next(holding, finest)
    return cells


def _points_needed(box: Array, content: Content) -> float:
    if not isinstance(content, Cloud):
        return np.inf  # a solid has sharp edges
    width = bin_width(content)
    return float(np.diff(box).max() / width) if width else np.inf


def _probe(raster: Raster, most: float) -> Raster:
    """At most `most` pixels a side. Finer detail cannot change the choice of grid, and is slow to test."""
    shape = raster.values.shape
    return raster if max(shape) <= most else shrink(raster, [min(n, int(most)) for n in shape])
