"""The vertices of a domain's surface, and the maps between them and the Gauss points. All is collective."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fenicsbary.arrays import Array, Indices
from fenicsbary.densities.mesh.fit import least_squares
from fenicsbary.domain.cells import Block, tensor_cell
from fenicsbary.domain.exchange import gather
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.source import MeshSource
from fenicsbary.methods.static.surface.triangulation import Triangulation
from fenicsbary.runtime.reuse import reusable


@dataclass(frozen=True, eq=False)
class Vertices:
    """Values (field, vertex) are whole on every rank, and linear on each cell."""

    points: GaussPoints
    mesh: Triangulation
    to_corners: sparse.csr_array  # (this rank's cell and its corner, vertex)

    @cached_property
    def parts(self) -> Indices:
        """The connected part of each of this rank's cells."""
        return self.mesh.parts[self.to_corners.indices[self.to_corners.indptr[:-1:4]]]

    def at_points(self, values: Array) -> Array:
        """(field, Gauss point)."""
        return np.ascontiguousarray((self._interpolation @ values.T).T)

    def slopes(self, values: Array) -> Array:
        """(field, 3, Gauss point): their gradients."""
        corners = (self.to_corners @ values.T).reshape(-1, 4, len(values))
        return np.ascontiguousarray((self._slopes @ corners).reshape(-1, 3, len(values)).T)

    def fitted(self, values: Array, floor: float = 0.0) -> Array:
        """The values, no less than `floor`, that are nearest in L² to these (field, cell, point)."""
        comm, interpolation = self.points.comm, self._interpolation
        tests = sparse.csr_array(interpolation.T * self.points.weights.ravel())
        gram = comm.allreduce(tests @ interpolation)
        moments = comm.allreduce(tests @ values.reshape(len(values), -1).T).T
        means, mine = moments / gram.sum(axis=1), range(comm.rank, len(values), comm.size)
        fitted = np.zeros(moments.shape)
        for i in mine:
            fitted[i] = least_squares(gram, np.ascontiguousarray(moments[i]), means[i], floor, np.inf)
        return np.asarray(comm.allreduce(fitted))

    @cached_property
    def _interpolation(self) -> sparse.csr_array:
        points, (cells, count) = self.points, self.points.shape
        rule = points.at_least(2)
        basis = np.broadcast_to(tensor_cell(2, 1).basis(rule.reference), (cells, rule.shape[1], 4))
        if count == 1:  # A single point holds its cell's mean.
            basis = rule.weights[:, None] @ basis / points.weights[..., None]
        blocks = sparse.bsr_array((basis, np.arange(cells), np.arange(cells + 1)), (cells * count, 4 * cells))
        return blocks.tocsr() @ self.to_corners

    @cached_property
    def _slopes(self) -> Array:
        """(cell, point and axis, corner)."""
        jacobian, (x, y) = self.points.jacobian(), self.points.reference.T
        along = np.array([[y - 1, 1 - y, -y, y], [x - 1, -x, 1 - x, x]]).transpose(2, 0, 1)
        slopes = jacobian @ np.linalg.inv(jacobian.mT @ jacobian) @ along
        return np.asarray(slopes.reshape(len(slopes), 3 * len(x), 4))


@reusable
def make_vertices(points: GaussPoints, source: MeshSource | None) -> Vertices:
    """The user's own vertices if the domain was only split from their cells. Else the corners of the domain's cells."""
    comm, cell_ids = points.comm, points.domain.cell_ids
    found: tuple[Triangulation, sparse.csr_array] | None = None
    if source and source.degree == 1 and not source.table.refine:
        found = _of_user(source) if source.user else None
    else:
        geometry = points.domain.mesh.geometry
        corners = geometry.dofmaps[0][:, :4]
        numbers = gather(comm, np.asarray(geometry.input_global_indices)[corners], cell_ids)
        x = gather(comm, geometry.x[corners], cell_ids)
        found = None if numbers is None or x is None else _of_cells(numbers, x)
    requests = comm.gather(cell_ids)
    rows = found and requests and [found[1][(4 * ids[:, None] + np.arange(4)).ravel()] for ids in requests]
    return Vertices(points, comm.bcast(found and found[0]), comm.scatter(rows))


def _of_user(source: MeshSource) -> tuple[Triangulation, sparse.csr_array]:
    """Vertices where parts merely touch have been taken apart."""
    user = source.user
    assert user
    x, blocks, rings = np.empty((max(corners.max() for corners in user.corners) + 1, 3)), [], []
    for block, corners in zip(user.splitting.blocks, user.corners, strict=True):
        x[corners] = user.vertices[user.welded[block.corners]] * source.table.scale
        blocks.append(Block(block.shape.linear(), corners, block.origin))
        rings.append(corners[:, [0, 1, 3, 2]] if block.shape.name == "quadrilateral" else corners)
    triangles = np.vstack([_triangles(ring, x) for ring in rings])
    return Triangulation(x, triangles), replace(user.splitting, blocks=blocks).matrix(np.arange(len(x)))


def _of_cells(numbers: Indices, x: Array) -> tuple[Triangulation, sparse.csr_array]:
    _, first, corners = np.unique(numbers.ravel(), return_index=True, return_inverse=True)
    x, picks = x.reshape(-1, 3)[first], sparse.csr_array((np.ones(len(corners)), corners, np.arange(len(corners) + 1)))
    return Triangulation(x, _triangles(corners.reshape(-1, 4)[:, [0, 1, 3, 2]], x)), picks


def _triangles(rings: Indices, x: Array) -> Indices:
    """A fan from the first corner of each convex polygon. A quadrilateral is cut along its shorter diagonal."""
    if rings.shape[1] == 4:
        diagonals = np.linalg.norm(x[rings[:, :2]] - x[rings[:, 2:]], axis=2)
        rings = np.where((diagonals[:, 0] > 1.001 * diagonals[:, 1])[:, None], np.roll(rings, 1, axis=1), rings)
    return np.vstack([rings[:, [0, k, k + 1]] for k in range(1, rings.shape[1] - 1)])
