"""The levels of a surface, and the way between its finest nodes and the mesh's own vertices."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fenicsbary.arrays import Array
from fenicsbary.densities.mesh.fit import least_squares
from fenicsbary.domain.exchange import fetch
from fenicsbary.domain.points import GaussPoints
from fenicsbary.methods.protocols import Errors
from fenicsbary.methods.static.ascent import Ascent
from fenicsbary.methods.static.debias import Balance
from fenicsbary.methods.static.dual import Dual, Plans
from fenicsbary.methods.static.errors import marched_barycenter_errors, marched_distance_errors
from fenicsbary.methods.static.geometry import Geometry
from fenicsbary.methods.static.march import LEAST_STIFFNESS, stiffness
from fenicsbary.methods.static.marched import Marched
from fenicsbary.methods.static.surface.geometry import VARIANCE, Surface, with_windows
from fenicsbary.methods.static.surface.nodes import ROW, node_levels
from fenicsbary.methods.static.surface.resolution import LONGEST_EDGE, window_radius
from fenicsbary.methods.static.surface.triangulation import Triangulation
from fenicsbary.methods.static.surface.vertices import Vertices
from fenicsbary.runtime.ranks import allreduce
from fenicsbary.runtime.reuse import reusable
from fenicsbary.runtime.threads import ThreadPool

# Every input has at least this share of its mean density. So no exponent runs away from those beside it.
_FLOOR = 1e-8
# No level is solved on that has fewer nodes than this, unless there would be only one.
_FEWEST = 150
# A level is shared among the ranks if each gets this many rows. Else each solves it whole, to the same bits.
ROWS_PER_RANK = 4
# The levels of the last mesh are kept for the next call, if they have no more nodes than this.
_MOST_KEPT = 50_000
_kept: dict[object, list[Surface]] = {}


@reusable
def _cut(vertices: Vertices, spacing: float) -> tuple[Triangulation, sparse.csr_array]:
    mesh = vertices.mesh
    return Triangulation((mesh.points - mesh.points.mean(axis=0)) / spacing, mesh.triangles).bisected(LONGEST_EDGE)


@dataclass(frozen=True, eq=False)
class SurfaceHierarchy:
    vertices: Vertices
    values: Array  # (end, vertex): the densities as they were read, in any unit
    spacing: float  # of the finest nodes
    alpha: float
    loss: float  # what the inputs lose on the vertices, in L1

    axes = (0, 1, 2)

    @property
    def comm(self) -> MPI.Intracomm:
        return self.vertices.points.comm

    @property
    def identity(self) -> object:
        return self.spacing, len(self.vertices.mesh)

    @cached_property
    def fine(self) -> tuple[Triangulation, sparse.csr_array]:
        """The triangles cut to the spacing, which is their unit of length; and the interpolation to their vertices."""
        return _cut(self.vertices, self.spacing)

    def levels(self, fields: int, pool: ThreadPool) -> list[Geometry]:
        comm, mesh = self.comm, self.vertices.mesh
        content = hashlib.sha256(mesh.points.tobytes() + mesh.triangles.tobytes()).digest()
        key = content, self.spacing, self.alpha, comm.rank, comm.size
        if comm.allreduce(key in _kept, MPI.LAND):
            surfaces = _kept[key]
        else:
            _kept.clear()
            if (surfaces := self._measured(pool))[-1].size <= _MOST_KEPT:
                _kept[key] = surfaces
        return [replace(surface, comm=self._ranks(surface.size), pool=pool) for surface in surfaces]

    def _measured(self, pool: ThreadPool) -> list[Surface]:
        mesh, surfaces = self.fine[0], list[Surface]()
        levels = node_levels(mesh, self.comm, pool)
        for k, nodes in enumerate(levels[:-1]):
            # A narrow strip has little area for its nodes, but the kernel must still reach from one to the next.
            area = float(np.average(nodes.areas, weights=nodes.areas))
            deviation = math.sqrt(VARIANCE * max(area, nodes.spacing**2 / 2))
            is_too_soft = stiffness(self.alpha, (deviation * self.spacing) ** 2) < LEAST_STIFFNESS
            if k > 1 and (nodes.count < _FEWEST or is_too_soft):
                break
            sizes = self.spacing, deviation, window_radius(levels[0].count), mesh.diameter / deviation
            surfaces.insert(0, with_windows(Surface(levels[k:], self._ranks(nodes.size), pool, *sizes), self.alpha))
        return surfaces

    def _ranks(self, nodes: int) -> MPI.Intracomm:
        return self.comm if nodes >= ROWS_PER_RANK * ROW * self.comm.size else MPI.COMM_SELF

    def masses(self, densities: Array, grid: Surface) -> Array:
        (mesh, interpolation), nodes = self.fine, grid.levels[0]
        values = np.rint(self.values / self.values.max(axis=1, keepdims=True) * 2.0**32)
        values += _FLOOR * (values @ self.vertices.mesh.areas / self.vertices.mesh.areas.sum())[:, None]
        masses = (nodes.pooling @ (mesh.areas[:, None] * (interpolation @ values.T))).T
        masses *= self._weights(grid) / np.maximum(nodes.areas, 1e-300)
        # Each part gets the share of the mass that it has at the Gauss points.
        parts, count, points = mesh.parts[nodes.vertices.ravel()], mesh.parts.max() + 1, self.vertices.points
        cells = np.einsum("icq,cq->ic", densities, points.weights)
        wanted = points.comm.allreduce(np.array([np.bincount(self.vertices.parts, row, count) for row in cells]))
        wanted = (wanted / wanted.sum(axis=1, keepdims=True)).astype(np.float32).astype(np.float64)
        wanted += _FLOOR * np.bincount(mesh.parts, mesh.areas) / mesh.areas.sum()
        wanted /= wanted.sum(axis=1, keepdims=True)
        return grid.stacked(masses * (wanted / [np.bincount(parts, row, count) for row in masses])[:, parts])

    def potentials(self, points: GaussPoints, values: Array, grid: Surface) -> Array | None:
        ours = self.vertices.points
        if points.domain.cell_count != ours.domain.cell_count:
            return None
        rows = np.concatenate([values, np.moveaxis(points.x, -1, 0)])
        means = np.einsum("icq,cq->ci", rows, points.weights) / points.weights.sum(axis=1, keepdims=True)
        means = fetch(ours.comm, points.domain.cell_ids, means, ours.domain.cell_ids)
        if not ours.comm.allreduce(np.allclose(means[:, -3:], ours.x.mean(axis=1), 0, self.spacing), MPI.LAND):
            return None
        fitted = self.vertices.fitted(means.T[:-3, :, None].repeat(ours.shape[1], axis=2), -np.inf)
        return grid.stacked((self.fine[1] @ fitted.T)[grid.levels[0].vertices.ravel()].T)

    def masses_at_points(self, masses: Array, phi: Array | None, grid: Surface) -> Array:
        mesh, count, points = self.fine[0], len(self.vertices.mesh), self.vertices.points
        fine = (grid.levels[0].averaging @ (grid.flat(masses) / self._weights(grid)).T).T
        values = fine[:, :count]
        if len(mesh) > count:
            fitted = np.zeros(values.shape)
            for i in range(self.comm.rank, len(values), self.comm.size):
                fitted[i] = least_squares(self._gram, self._tests @ fine[i], values[i], 0.0, np.inf, 1e-5)
            values = allreduce(self.comm, fitted)
        found = self.vertices.at_points(values) * points.weights.ravel()
        found *= (grid.sums(masses) / np.maximum(points.comm.allreduce(found.sum(axis=1)), 1e-300))[:, None]
        if phi is None:
            return found[:, None]
        velocities = self.vertices.slopes(self._on_vertices(phi, grid))
        return np.concatenate([found[:, None], found[:, None] * velocities], axis=1)

    def values_at_points(self, values: Array, grid: Surface) -> Array:
        return self.vertices.at_points(self._on_vertices(values, grid))

    def paths(self, plans: Plans) -> Marched:
        return Marched(plans, self)

    def barycenter_errors(self, plans: Plans, paths: Marched, state: Balance, weights: Array, steps: float) -> Errors:
        cuts = max(plans.march.grid.size / len(self.vertices.mesh), 1.0)
        return marched_barycenter_errors(self, plans, state, weights, steps, cuts, self.loss)

    def distance_errors(self, dual: Dual, state: Ascent, coarser: float, steps: float) -> Errors:
        return marched_distance_errors(self, dual, state, coarser, steps)

    def _on_vertices(self, values: Array, grid: Surface) -> Array:
        return np.asarray(grid.levels[0].interpolation @ grid.flat(values).T).T[:, : len(self.vertices.mesh)]

    def _weights(self, grid: Surface) -> Array:
        """(node,): a density times these is a mass."""
        assert grid.log_areas is not None
        return np.asarray(np.exp(grid.flat(grid.log_areas)[0]))

    @cached_property
    def _tests(self) -> sparse.csr_array:
        """From values on the cut triangles to their integrals against the hat functions of the whole ones."""
        return sparse.csr_array(self.fine[1].T @ self.fine[0].mass_matrix)

    @cached_property
    def _gram(self) -> sparse.csr_array:
        return self._tests @ self.fine[1]
