"""A run's densities and obstacles at the Gauss points."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array
from fenicsbary.densities.box.bins import binning_loss, is_same
from fenicsbary.densities.box.placement import common_shape, describe
from fenicsbary.densities.box.values import BoxNative, Canvas, bin_samples, sample_raster
from fenicsbary.densities.data import Data, Native
from fenicsbary.densities.labelled.surface import LabelledNative
from fenicsbary.densities.mesh.samples import SamplesNative, bin_on_mesh
from fenicsbary.densities.mesh.values import mesh_native, sample_on_mesh
from fenicsbary.densities.obstacle import Obstacle, read_obstacle
from fenicsbary.densities.sources import is_formula, is_labelled, suffix
from fenicsbary.densities.survey import OBSTACLE, Survey, labelled
from fenicsbary.domain import shapes
from fenicsbary.domain.mesh import Box, Domain
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.source import MeshSource
from fenicsbary.errors import InputError
from fenicsbary.formats.checks import NOISE, require_real, require_sign
from fenicsbary.formats.labels import Labels
from fenicsbary.formats.raster import Cloud, Format, Raster
from fenicsbary.problem.config import DensityTable, DomainTable
from fenicsbary.problem.expression import Expression
from fenicsbary.runtime.ranks import agreeing, allreduce, on_root
from fenicsbary.runtime.reuse import reusable


@dataclass(frozen=True, eq=False)
class Inputs:
    data: Data
    native: Native | None  # None for formulas on a built-in shape
    masses: tuple[float, ...]  # of the densities as read, before any rescaling
    obstacle: Obstacle | None = None
    labels: Labels | None = None
    binning: tuple[float, ...] = ()  # as `binning_losses`, on the Gauss points


def load_inputs(survey: Survey, domain: Domain | None = None) -> Inputs:
    """Build the domain, sample and check the densities, and give each its `mass`. Collective."""
    where, degree, tables = survey.config.domain, survey.degree, labelled(survey.config)
    points = GaussPoints(domain, degree) if domain else _points(survey.source, where, survey.comm, degree)
    values = np.stack([_checked(survey, points, key, table) for key, table in tables.items()])
    masses = points.integrate(values)
    for label, mass in zip(tables, masses, strict=True):
        if not 1e-150 < mass < 1e150:
            raise InputError(f"{label} has a mass of {mass:.3g}, too extreme to compute with.\n  Change its units.")
    factors = np.array([table.mass or mass for table, mass in zip(tables.values(), masses, strict=True)]) / masses
    values *= factors[:, None, None]
    count = len(survey.config.density)
    has_obstacle = (constraints := survey.config.constraints).obstacle or constraints.obstacle_file
    obstacle, blocked = read_obstacle(survey, points, _extent(points)) if has_obstacle else (None, None)
    data = Data(points, values[:count], values[count:] if survey.config.target else None, blocked, masses[:, None])
    native = _native(survey, data, float(factors.min()))
    box = points.domain.box
    binning = binning_losses(survey, np.divide(box.lengths, box.cells) / points.degree if box else points.spacing)
    return Inputs(data, native, tuple(masses[:count].tolist()), obstacle, survey.labels, binning)


def binning_losses(survey: Survey, spacing: Array | float) -> tuple[float, ...]:
    """For each end, about what bins of that size hide of a squared distance, for a unit of mass. Collective."""

    def measure() -> tuple[float, ...]:
        first, *others = ends = [survey.contents.get(label) for label in labelled(survey.config)]
        if isinstance(first, Cloud) and all(isinstance(end, Cloud) and is_same(end, first) for end in others):
            return ()  # Nothing moves, binned or not.
        return tuple(binning_loss(end, spacing) if isinstance(end, Cloud) else 0.0 for end in ends)

    losses: tuple[float, ...] = survey.comm.bcast(on_root(survey.comm, measure))
    return losses


@reusable
def _points(source: MeshSource | None, table: DomainTable, comm: MPI.Intracomm, degree: int) -> GaussPoints:
    return GaussPoints(source.build() if source else _build_shape(table, comm, degree), degree)


def _build_shape(table: Any, comm: MPI.Intracomm, degree: int) -> Domain:
    match table.type:
        case "cylinder":
            return shapes.cylinder(comm, table.cells, table.radius, table.height, degree)
        case "sphere":
            return shapes.sphere(comm, table.cells[0], table.radius, degree)
        case "torus":
            return shapes.torus(comm, table.cells, table.radius, table.tube_radius, degree)
    return shapes.box(comm, Box(table.bounds, table.cells, table.periodic))


def _sample(survey: Survey, points: GaussPoints, label: str, table: DensityTable) -> Array:
    if table.expression is not None:
        with agreeing(survey.comm):
            values = Expression(table.expression, place=f"{label}: expression").at(points.x)
        return values
    if is_formula(table):
        with agreeing(survey.comm):
            values = _call(label, table.data, points)
        return values
    if survey.source and is_labelled(table):
        surface = survey.surface
        values = sample_on_mesh(survey.source, points, replace(table, data=surface and surface.values[label]))
        # Flat cells have a little less area than the sphere.
        mass = survey.comm.bcast(surface and surface.masses[label]) * survey.source.table.scale**2
        return np.asarray(values * (mass / points.integrate(values)))
    content: Any = survey.contents.get(label)
    if not survey.comm.bcast(isinstance(content, Cloud)):
        return sample_on_mesh(survey.source, points, table) if survey.source else sample_raster(points, content)
    if survey.is_box:
        return bin_samples(points, content)
    positions = content and np.pad(content.positions, [(0, 0), (0, 3 - content.positions.shape[1])])
    return bin_on_mesh(points, positions, content and content.masses)


def _call(label: str, function: Any, points: GaussPoints) -> Array:
    x = points.x.reshape(-1, 3).T.copy()
    cure = "It gets points x of shape (3, n), and returns n values."
    try:
        values = np.asarray(function(x) if x.size else 0.0)
    except Exception as error:  # Raised on one rank alone, it would hang the others.
        raise InputError(f"{label}: the function raised {type(error).__name__}: {error}\n  {cure}") from error
    require_real(label, values.dtype)
    if values.shape not in ((), x.shape[1:], (1, x.shape[1])):
        raise InputError(f"{label}: the function returned shape {values.shape} for {x.shape[1]} points.\n  {cure}")
    return np.broadcast_to(values.astype(np.float64), (1, x.shape[1])).reshape(points.shape)


def _checked(survey: Survey, points: GaussPoints, label: str, table: DensityTable) -> Array:
    values = _sample(survey, points, label, table)
    # MPI's maximum may drop a NaN.
    finite = np.where(np.isfinite(values), values, np.inf)
    depth, highest = allreduce(survey.comm, [-finite.min(initial=np.inf), finite.max(initial=-np.inf)], MPI.MAX)
    require_sign(label, -depth, highest, 1e-9 if is_formula(table) else NOISE)
    if highest <= 0:
        kind, extent = survey.config.domain.type, _extent(points)
        found = f'"{table.expression[:80]}" is 0 at every Gauss point' if table.expression else "no mass lies on it"
        cure = "Did you mean to set domain.scale?" if survey.source else "Move it inside, or raise domain.cells."
        raise InputError(
            f"{label} is zero everywhere on the {kind}.\n"
            f"  The {kind} spans {describe(extent[: survey.dimension if survey.is_box else 3])}; {found}. {cure}"
        )
    return np.maximum(values, 0)


def _extent(points: GaussPoints) -> Array:
    """The bounding box (3, 2) of the domain. Collective."""
    nodes = points.domain.mesh.geometry.x
    return allreduce(points.comm, np.stack([-nodes, nodes], -1).max(axis=0, initial=-np.inf), MPI.MAX) * [-1, 1]


def _native(survey: Survey, data: Data, unit: float) -> Native | None:
    points, tables = data.points, labelled(survey.config)
    cap = survey.config.constraints.max_density or np.inf
    if survey.source and any(map(is_labelled, tables.values())):
        return LabelledNative(survey.source, points, False, None, cap, surface=survey.surface)
    contents = {key: content for key, content in survey.contents.items() if key != OBSTACLE}
    read = survey.comm.bcast(set(contents))
    if not survey.is_box and len(read) == len(tables):
        return SamplesNative(points)
    if survey.source:
        on_mesh = [table for key, table in tables.items() if key not in read]
        return mesh_native(survey.source, points, on_mesh, cap)
    if not read:
        return None
    if not survey.is_box:
        return SamplesNative(points)
    peaks = allreduce(survey.comm, data.initial.max(axis=(1, 2), initial=0), MPI.MAX) / points.integrate(data.initial)
    if survey.frame is None:
        return BoxNative(points, None)
    domain: Any = survey.config.domain
    rasters = [content for content in contents.values() if isinstance(content, Raster)]
    if grids := [raster for raster in rasters if not raster.solid]:
        shape = common_shape(np.array(domain.bounds), grids)
    else:  # Surfaces come out smoother from finer voxels.
        shape = tuple(n * survey.degree * (2 if rasters and survey.degree > 1 else 1) for n in domain.cells)
    # Results are written once for each file suffix, in the format of the first input that has it.
    formats: dict[str | None, Format] = {}
    for key, content in contents.items():
        formats.setdefault(suffix(path) if (path := tables[key].file) else None, content.format)
    peak = max(*peaks, *(raster.values.max() / raster.mass for raster in rasters), 0)
    return BoxNative(points, Canvas(shape, survey.frame, tuple(formats.values()), unit, peak))
