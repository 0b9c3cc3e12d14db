"""A mesh as the user holds it, in VTK's terms: the common form of all file formats and of PyVista's meshes."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from fenicsbary.arrays import Array, Indices

log = logging.getLogger("fenicsbary")

LINE, POLYLINE, TRIANGLE, STRIP, POLYGON, PIXEL, QUADRILATERAL, VOXEL = 3, 4, 5, 6, 7, 8, 9, 11
_TYPES_BY_DIMENSION = ((0, 1, 2), (3, 4, 21, 35, 68, 75), (5, 6, 7, 8, 9, 22, 23, 28, 30, 34, 36, 69, 70, 76, 77))


@dataclass(frozen=True, eq=False)
class Grid:
    vertices: Array  # (vertex, 3)
    types: Indices  # (cell,): VTK's numbers
    sizes: Indices  # (cell,): how many nodes each has
    nodes: Indices  # the cells' nodes, end to end
    # A masked array may have gaps, and end early.
    vertex_fields: Mapping[str, Array] = field(default_factory=dict)
    cell_fields: Mapping[str, Array] = field(default_factory=dict)
    structure: str | None = None  # of the brain, as GIFTI names it

    @property
    def dimensions(self) -> Indices:
        """(cell,)."""
        return np.select([np.isin(self.types, types) for types in _TYPES_BY_DIMENSION], [0, 1, 2], 3)

    @property
    def starts(self) -> Indices:
        """(cell,): where each begins in `nodes`."""
        return np.cumsum(self.sizes) - self.sizes

    def top(self) -> "Grid":
        """Without the cells of lower dimension, which few readers take beside the others."""
        kept = self.dimensions == self.dimensions.max(initial=0)
        nodes, fields = self.nodes[np.repeat(kept, self.sizes)], {k: v[kept] for k, v in self.cell_fields.items()}
        return replace(self, types=self.types[kept], sizes=self.sizes[kept], nodes=nodes, cell_fields=fields)


def polygons(vertices: ArrayLike, nodes: ArrayLike, sizes: Indices | int = 3) -> Grid:
    """Triangles, unless `sizes` says otherwise. Two corners make a line."""
    nodes = np.asarray(nodes, np.int64).ravel()
    sizes = np.full(len(nodes) // sizes, sizes) if isinstance(sizes, int) else sizes
    types = np.select([sizes == 1, sizes == 2, sizes == 3, sizes == 4], [1, LINE, TRIANGLE, QUADRILATERAL], POLYGON)
    return Grid(np.asarray(vertices, np.float64), types, sizes, nodes)


def sparse(place: str, vertices: Indices, values: Array) -> Array:
    """Values on some vertices of a mesh whose size the file does not tell, up to the last of those."""
    if vertices.min(initial=0) < 0 or vertices.max(initial=0) > 2**27:
        raise ValueError("it names vertices that no mesh has")
    if len(vertices) != len(values):
        raise ValueError("it has another number of values than of vertices")
    distinct, first = np.unique(vertices, return_index=True)
    dense = np.bincount(distinct, values[first])
    if not np.array_equal(dense[vertices], values, equal_nan=True):
        log.warning(f"{place} gives some vertices several values, and only the first of each is used.")
    return np.ma.asarray(dense)
