"""A surface of flat triangles. Every rank holds it whole, since distances are measured across it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fenicsbary.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Triangulation:
    points: Array  # (vertex, 3)
    triangles: Indices  # (triangle, 3)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def sides(self) -> Array:
        """(triangle, 3): the lengths from each corner to the next."""
        corners = self.points[self.triangles]
        return np.asarray(np.linalg.norm(corners[:, [1, 2, 0]] - corners, axis=2))

    @cached_property
    def triangle_areas(self) -> Array:
        a, b, c = self.points[self.triangles.T]
        return np.asarray(np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2)

    @cached_property
    def areas(self) -> Array:
        """Of the vertices: a third of each triangle around."""
        return np.bincount(self.triangles.ravel(), np.repeat(self.triangle_areas / 3, 3), len(self))

    @cached_property
    def mass_matrix(self) -> sparse.csr_array:
        """Of the functions that are linear on each triangle."""
        entries = np.repeat(self.triangle_areas / 12, 3), (self.triangles.ravel(), self.triangles[:, [1, 2, 0]].ravel())
        half = sparse.csr_array(entries, (len(self),) * 2)
        return sparse.csr_array(half + half.T + sparse.diags_array(self.areas / 2))

    @cached_property
    def parts(self) -> Indices:
        """The number of each vertex's connected part."""
        from scipy.sparse.csgraph import connected_components

        return np.asarray(connected_components(self._edges, directed=False)[1], dtype=np.int64)

    @cached_property
    def diameter(self) -> float:
        """The longest way along the edges within a part, as far as two sweeps find it."""
        from scipy.sparse.csgraph import dijkstra

        ways = np.zeros(len(self))
        for _ in range(2):
            order = np.lexsort((-ways, self.parts))
            farthest = order[np.unique(self.parts[order], return_index=True)[1]]
            ways = dijkstra(self._edges, directed=False, indices=farthest, min_only=True)
        return float(ways.max())

    def bisected(self, longest: float) -> tuple["Triangulation", sparse.csr_array]:
        """The same surface with no edge above `longest`, and the matrix that interpolates to its vertices.

        The old vertices come first. Neighbours halve their common edge alike, so no vertex hangs.
        """
        mesh, matrix = self, sparse.eye_array(len(self), format="csr")
        while (is_long := mesh.sides > longest).any():
            ends = np.sort([mesh.triangles[is_long], mesh.triangles[:, [1, 2, 0]][is_long]], axis=0)
            keys, numbers = np.unique(ends[0] * len(mesh) + ends[1], return_inverse=True)
            columns = np.column_stack(np.divmod(keys, len(mesh))).ravel()
            means = sparse.csr_array(
                (np.full(len(columns), 0.5), columns, 2 * np.arange(len(keys) + 1)), (len(keys), len(mesh))
            )
            middles = np.full(is_long.shape, -1)
            middles[is_long] = len(mesh) + numbers
            points = np.vstack([mesh.points, means @ mesh.points])
            mesh = Triangulation(points, _halved(mesh.triangles, middles, mesh.sides * is_long))
            matrix = sparse.vstack([matrix, means @ matrix], "csr")
        return mesh, matrix

    @cached_property
    def _edges(self) -> sparse.csr_array:
        # SciPy would add up the lengths of an edge that two triangles list in the same direction.
        keys, first = np.unique(self.triangles * len(self) + self.triangles[:, [1, 2, 0]], return_index=True)
        return sparse.csr_array((self.sides.ravel()[first], np.divmod(keys, len(self))), (len(self),) * 2)


def _halved(triangles: Indices, middles: Indices, lengths: Array) -> Indices:
    """Cut each triangle at the `middles` (triangle, side) of its sides, the longest first. The rest have length 0."""
    done = []
    for _ in range(3):
        is_cut = lengths.any(axis=1)
        done.append(triangles[~is_cut])
        turned = (lengths[is_cut].argmax(axis=1)[:, None] + np.arange(3)) % 3
        (a, b, c), (m, bc, ca), (_, of_bc, of_ca) = (
            np.take_along_axis(table[is_cut], turned, axis=1).T for table in (triangles, middles, lengths)
        )
        triangles = np.vstack([np.c_[a, m, c], np.c_[m, b, c]])
        middles = np.vstack([np.c_[m, m, ca], np.c_[m, bc, m]])
        lengths = np.vstack([np.outer(of_ca, [0, 0, 1]), np.outer(of_bc, [0, 1, 0])])
    return np.vstack([*done, triangles])
