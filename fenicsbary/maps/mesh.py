"""Tracing particles on a mesh."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fenicsbary.arrays import Array
from fenicsbary.domain.axis import lagrange
from fenicsbary.forms.elements import gauss_rule
from fenicsbary.kernels import mesh_paths
from fenicsbary.kernels.jit import specialise
from fenicsbary.maps.paths import Velocities, outside

# A point may lie off the mesh by this fraction of a sub-cell's diagonal, as a point of the true curved surface does.
_SLACK = 0.2
_BATCH = 2**14


class MeshTracer:
    """It works on the sub-cells, one per Gauss point.

    A particle is a row of five numbers: its reference coordinates ξ, its sub-cell, and a pseudo-random number that
    decides its way where the surface branches.
    """

    def __init__(self, vertices: Array, corners: NDArray[Any], degree: int, blocked: NDArray[Any] | None) -> None:
        """`corners` is (sub-cell, corner), and bit a of a corner's number is its ξₐ."""
        corners, self._degree = np.ascontiguousarray(corners, np.int64), degree
        d = self.dimension = corners.shape[1].bit_length() - 1
        self._bits = np.arange(2**d)[:, None] >> np.arange(3) & 1
        self._open = np.arange(len(corners)) if blocked is None else np.flatnonzero(blocked == 0)
        entries = corners[self._open].ravel(), self._open.repeat(2**d)
        around = sparse.csr_array((np.ones(len(entries[0]), bool), entries), (len(vertices), len(corners)))
        is_flat = d == 3 or not np.ptp(vertices[:, d:], axis=0).any()
        self.axes = max(d, int(np.flatnonzero(vertices.any(axis=0))[-1]) + 1)
        lists = around.indptr.astype(np.int64), around.indices.astype(np.int64)
        self._mesh = mesh_paths.Mesh(d, is_flat, np.ascontiguousarray(vertices), corners, *lists)
        nodes, weights = gauss_rule(degree)
        self._edges = np.append(0, np.cumsum(weights))
        # A vertex takes from the Gauss points around it by their inverse distances, which is linear interpolation.
        distances = np.abs(self._edges[np.arange(degree)[:, None] + self._bits[:, :d].T[:, None]] - nodes[:, None])
        places = np.indices((degree,) * d).reshape(d, -1)
        self._nearness = 1 / np.prod([along[place] for along, place in zip(distances, places)], axis=0)
        self._nearness /= self._nearness.mean() * 2**d

    def place(self, points: Array) -> Array:
        mesh, padded = self._mesh, np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        particles, gaps = np.zeros((len(points), 5)), np.full(len(points), np.inf)
        for start in range(0, len(points), _BATCH):
            rows = np.arange(start, min(start + _BATCH, len(points)))
            for count in (1, 8, 200):  # Among long cells, a point's own may not have the nearest centre.
                near = self._tree.query(padded[rows], range(1, min(count, len(mesh.corners)) + 1))[1]
                found, gap = particles[rows], gaps[rows]
                arguments = mesh, padded[rows], near, found, gap
                specialise(mesh_paths.locate, *arguments)(*arguments)
                particles[rows], gaps[rows] = found, gap
                ends = mesh.vertices[mesh.corners[found[:, 3].astype(int)][:, [0, -1]]]
                gap /= np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
                is_above = (gap < _SLACK / 4) & (abs(found[:, : self.dimension] - 0.5) < 0.5).all(axis=1)
                is_found = gap < (_SLACK if count == 200 else 1e-6 if mesh.is_flat or count == 1 else 1e-2)
                rows = rows[~(is_above | is_found)]
            if len(rows):
                extent = np.stack([mesh.vertices.min(axis=0), mesh.vertices.max(axis=0)], axis=1)
                raise outside(points[rows], np.ones(len(rows), bool), extent[: points.shape[1]])
        particles[:, 4] = _pseudo_random(padded)
        return particles

    def on_vertices(self, vertices: Array, numbers: slice) -> Array:
        particles, corners = np.zeros((len(vertices), 5)), self._mesh.corners
        rows = np.full(len(self._mesh.vertices), -1)
        rows[numbers] = np.arange(len(vertices))
        for cells in [np.arange(len(corners))] * (len(self._open) < len(corners)) + [self._open]:
            for corner, bits in enumerate(self._bits):
                at = rows[corners[cells, corner]]
                # The particle starts just inside a cell, since at the vertex itself the next cell is ambiguous.
                particles[at[at >= 0], :3] = np.where(np.arange(3) < self.dimension, abs(bits - 1e-4), 0)
                particles[at[at >= 0], 3] = cells[at >= 0]
        particles[:, 4] = _pseudo_random(vertices)
        return particles

    def positions(self, particles: Array, wrap: bool = False) -> Array:
        runs = np.array_split(particles, len(particles) // _BATCH + 1)
        return np.concatenate([self._positions(run[:, : self.dimension], run[:, 3].astype(int)) for run in runs])

    def prepared(self, flow: Velocities) -> tuple[Velocities, Array]:
        flow, sums = flow.reshape(len(self._mesh.corners), 4), np.zeros((len(self._mesh.vertices), 5))
        arguments = self._mesh, flow, self._nearness, sums
        specialise(mesh_paths.average, *arguments)(*arguments)
        return flow, sums

    def stepper(self, prepared: tuple[Velocities, Array]) -> Callable[..., Any]:
        return partial(self._advance, self._mesh, *prepared)

    @property
    def _advance(self) -> Callable[..., Any]:
        flow, rows = np.empty((2, 4), np.float32), np.empty((2, 5))
        return specialise(mesh_paths.advance, self._mesh, flow, rows, rows, rows, rows[0], 0.0, 0.0)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(sum(self._mesh.vertices[corner] for corner in self._mesh.corners.T) / 2**self.dimension)

    def _positions(self, xi: Array, subcells: NDArray[np.int64]) -> Array:
        """A curved surface or line is the polynomial through the vertices of a cell's sub-cells."""
        mesh, d = self._mesh, self.dimension
        k, edges = (1, np.array([0.0, 1.0])) if mesh.is_flat else (self._degree, self._edges)
        lattice = np.indices((k + 1,) * d).reshape(d, -1).T
        owners = np.ravel_multi_index(tuple(np.minimum(lattice, k - 1).T), (k,) * d)
        cell, within = np.divmod(subcells, k**d)
        nodes = mesh.corners[cell[:, None] * k**d + owners, (lattice == k) @ 2 ** np.arange(d)]
        basis = np.ones(nodes.shape)
        for axis, index in enumerate(np.unravel_index(within, (k,) * d)):
            basis *= lagrange(edges, edges[index] + xi[:, axis] * np.diff(edges)[index])[:, lattice[:, axis]]
        return np.asarray(np.einsum("pn,pnx->px", basis, mesh.vertices[nodes]))


def _pseudo_random(points: Array) -> Array:
    """Numbers in [0, 1) that look random, but depend on the point alone."""
    return np.asarray(1e4 * np.sin(1e3 * points @ [1.0, 1.618, 2.718]) % 1)
