"""The kinds of cell that meshes hold, and how each is cut into intervals, quadrilaterals or hexahedra.

A cell is cut into one child per corner. The child's corners are the centres of the faces that meet there,
so neighbours agree on the cut.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import compress, product

import basix
import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.mesh import CELL_NAMES, geometry_element

# The corners as Basix numbers them, in VTK's order; then each further node of VTK's, as the mean of VTK's corners.
_VTK_NODES = {
    "interval": ("01", "01"),
    "triangle": ("012", "01 12 20"),
    "quadrilateral": ("0132", "01 12 23 30 0123"),
    "tetrahedron": ("0123", "01 12 20 03 13 23"),
    "prism": ("012345", ""),
    "hexahedron": ("01324576", "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567"),
}


@dataclass(frozen=True, eq=False)
class Shape:
    """A Lagrange or serendipity cell."""

    name: str
    nodes: Array  # (node, axis) in Basix's reference cell
    degree: int

    @property
    def dimension(self) -> int:
        return int(self.nodes.shape[1])

    @cached_property
    def corners(self) -> Indices:
        """The nodes at the corners, in the order that `faces` refers to."""
        return np.linalg.norm(self._vertices[:, None] - self.nodes, axis=-1).argmin(axis=1)

    @cached_property
    def faces(self) -> list[list[int]]:
        """The corners of each vertex, edge, facet and of the cell itself, in that order."""
        return [face for faces in basix.topology(basix.CellType[self.name]) for face in faces]

    @cached_property
    def children(self) -> Indices:
        """(child, corner): the faces at whose centres the children's corners lie."""
        rows = []
        for corner, vertex in enumerate(self._vertices):
            ends = [sum(edge) - corner for edge in self.faces if len(edge) == 2 and corner in edge]
            if np.linalg.det(self._vertices[ends] - vertex) < 0:
                ends.reverse()
            spans = [{corner, *compress(ends, bits[::-1])} for bits in product((0, 1), repeat=self.dimension)]
            rows.append([next(i for i, face in enumerate(self.faces) if span <= set(face)) for span in spans])
        return np.array(rows)

    def linear(self) -> "Shape":
        return Shape(self.name, self._vertices, 1)

    def place(self, reference: Array, split: bool) -> Array:
        """Where points (point, axis) of each child lie in this cell: (child, point, axis)."""
        if not split:
            return reference[None]
        centres = np.array([self._vertices[face].mean(axis=0) for face in self.faces])
        return tensor_cell(self.dimension, 1).basis(reference) @ centres[self.children]

    def weights(self, reference: Array, split: bool) -> Array:
        """(child, point, node): interpolates from this cell's nodes to points of each child."""
        return self.basis(self.place(reference, split))

    def basis(self, reference: Array) -> Array:
        """(..., node) at points (..., axis)."""
        values = self._monomials(reference) @ np.linalg.inv(self._monomials(self.nodes))
        # Exact zeros keep the support of a density.
        return np.where(np.abs(values) < 1e-14, 0.0, values)

    @property
    def _vertices(self) -> Array:
        return np.asarray(basix.geometry(basix.CellType[self.name]))

    def _monomials(self, x: Array) -> Array:
        powers = np.array(list(product(range(self.degree + 1), repeat=self.dimension)))
        simplex_axes = {"triangle": 2, "prism": 2, "tetrahedron": 3}.get(self.name, 0)
        powers = powers[powers[:, :simplex_axes].sum(axis=1) <= self.degree]
        if len(powers) > len(self.nodes):
            factors = np.column_stack([powers[:, :simplex_axes].sum(axis=1), powers[:, simplex_axes:]])
            powers = powers[np.where(factors > 1, factors, 0).sum(axis=1) <= self.degree]
        return np.prod((2 * x[..., None, :] - 1) ** powers, axis=-1)


@dataclass(frozen=True)
class Polygon:
    """A cell of five or more corners, listed in order around it. It has no reference cell, and is always split."""

    count: int
    name = "polygon"
    dimension = 2
    degree = 1

    @property
    def corners(self) -> Indices:
        return np.arange(self.count)

    @property
    def faces(self) -> list[list[int]]:
        ring = range(self.count)
        return [[i] for i in ring] + [[i, (i + 1) % self.count] for i in ring] + [list(ring)]

    @property
    def children(self) -> Indices:
        i, n = self.corners, self.count
        return np.column_stack([i, n + i, n + (i - 1) % n, np.full(n, 2 * n)])

    def linear(self) -> "Polygon":
        return self

    def weights(self, reference: Array, split: bool) -> Array:
        eye = np.eye(self.count)
        centres = np.vstack([eye, (eye + np.roll(eye, -1, axis=0)) / 2, eye.mean(axis=0)])
        return tensor_cell(2, 1).basis(reference) @ centres[self.children]


@dataclass(frozen=True, eq=False)
class Block:
    """Cells of one shape."""

    shape: Shape | Polygon
    nodes: Indices  # (cell, node): the user's vertex numbers
    origin: Indices  # (cell,): the user's cell numbers

    def __len__(self) -> int:
        return len(self.origin)

    def __getitem__(self, chosen: NDArray[np.bool_]) -> "Block":
        return Block(self.shape, self.nodes[chosen], self.origin[chosen])

    @property
    def corners(self) -> Indices:
        return self.nodes[:, self.shape.corners]


@cache
def tensor_cell(dimension: int, degree: int) -> Shape:
    """A cell of a domain, with its nodes in Basix's order."""
    return Shape(CELL_NAMES[dimension], geometry_element(dimension, degree, dimension).basix_element.points, degree)


@cache
def vtk_cell(name: str, count: int) -> Shape:
    """The cell with `count` nodes in VTK's order."""
    order, further = _VTK_NODES[name]
    corners = np.asarray(basix.geometry(basix.CellType[name]))[list(map(int, order))]
    nodes = np.vstack([corners, *(corners[list(map(int, face))].mean(axis=0) for face in further.split())])
    return Shape(name, nodes[:count], 1 if count == len(corners) else 2)


def ring_cell(count: int) -> Shape | Polygon:
    """The surface cell whose `count` corners are listed in order around it."""
    return Polygon(count) if count > 4 else vtk_cell("triangle" if count == 3 else "quadrilateral", count)


def number_rows(rows: NDArray[np.generic]) -> tuple[Indices, Indices]:
    """A number for each row, the same for equal rows; and the first row that has each number."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    new = np.ones(len(rows), dtype=bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(new) - 1
    return numbers, order[new]
