"""Sub-cells: a linear mesh with one cell per Gauss point, whose length along each axis is the point's weight."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.shapes import Pixels
from fenicsbary.forms.elements import gauss_rule, tensor_points

if TYPE_CHECKING:
    import pyvista


# The corners of a cell in the order of VTK and XDMF.
CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


@dataclass(frozen=True, eq=False)
class Subcells:
    vertices: Array  # (vertex, 3)
    cells: NDArray[np.integer]  # (Gauss point, corner)

    @property
    def dimension(self) -> int:
        return int(self.cells.shape[1]).bit_length() - 1

    def to_pyvista(self) -> "pyvista.UnstructuredGrid":
        import pyvista

        kind = (pyvista.CellType.LINE, pyvista.CellType.QUAD, pyvista.CellType.HEXAHEDRON)[self.dimension - 1]
        return pyvista.UnstructuredGrid({kind: self.cells.astype(np.int64)}, self.vertices.copy())


def subcells(points: GaussPoints) -> Subcells:
    """This rank's part. Where there is a mesh, the vertices are numbered as the potential's dofs. Collective."""
    k, dimension = points.degree, points.domain.dimension
    if isinstance(points.domain, Pixels) and points.domain.box:
        return pixel_subcells(points.domain.box, points.domain.cell_ids)
    dofs, nodes = points.potential_space.dofmap.index_map, points.cell_nodes
    vertices = np.zeros((dofs.size_local + dofs.num_ghosts, 3))
    vertices[nodes] = points.push_forward(tensor_points([edges(1, k)] * dimension))
    lattice = np.indices((k,) * dimension).reshape(dimension, -1, 1) + CORNERS[: 2**dimension, :dimension].T[:, None]
    corners = np.ravel_multi_index(tuple(lattice), (k + 1,) * dimension)
    cells = nodes[:, corners]
    if dimension == 3:
        # VTK takes a mirrored hexahedron for one of negative volume.
        first = vertices[cells[:, 0]]
        mirrored = np.linalg.det(first[:, [1, 3, 4]] - first[:, :1]) < 0
        cells[mirrored] = np.roll(cells[mirrored], 4, axis=-1)
    return Subcells(vertices, cells.reshape(-1, 2**dimension))


def pixel_subcells(box: Box, cell_ids: NDArray[np.int64]) -> Subcells:
    """For a run of a box's cells, each of them one pixel."""
    corners = pixel_corners(box, cell_ids)
    first, last = (corners[0].min(), corners[-1].max()) if len(corners) else (0, -1)
    return Subcells(pixel_vertices(box, np.arange(first, last + 1)), corners - first)


def pixel_corners(box: Box, cell_ids: NDArray[np.int64]) -> NDArray[np.int64]:
    """The numbers (cell, corner) of their vertices, which count with the last axis fastest."""
    d, lattice = len(box.cells), tuple(n + 1 for n in box.cells)
    lowest = np.ravel_multi_index(np.unravel_index(cell_ids, box.cells), lattice)
    return np.asarray(lowest[:, None] + np.ravel_multi_index(tuple(CORNERS[: 2**d, :d].T), lattice))


def pixel_vertices(box: Box, numbers: NDArray[np.int64]) -> Array:
    vertices = np.zeros((len(numbers), 3))
    for axis, index in enumerate(np.unravel_index(numbers, tuple(n + 1 for n in box.cells))):
        vertices[:, axis] = np.linspace(*box.bounds[axis], box.cells[axis] + 1)[index]
    return vertices


def edges(cells: int, degree: int) -> Array:
    """The ends of the sub-intervals of equal cells on [0, 1]."""
    starts = np.cumsum(gauss_rule(degree)[1]) - gauss_rule(degree)[1]
    return np.append((np.arange(cells)[:, None] + starts).ravel() / cells, 1.0)


def as_grid(box: Box, degree: int, values: NDArray[Any]) -> NDArray[Any]:
    """Values (cell, point) of all cells of a box, in the order of their numbers, indexed by x, y, z."""
    d = len(box.cells)
    interleaved = np.arange(2 * d).reshape(2, d).T.ravel()
    return values.reshape(*box.cells, *(degree,) * d).transpose(interleaved).reshape([n * degree for n in box.cells])


def as_plain_array(box: Box | None, degree: int, cell_ids: NDArray[np.int64], values: Array) -> Array:
    """All cells' values as an array, for when no input has a shape to copy.

    On a box these are equal pixels with the same mass. On a mesh there is one value per Gauss point.
    """
    values = values.reshape(len(cell_ids), -1)[np.argsort(cell_ids)]
    if box is None:
        return values.ravel()
    uneven, even = edges(1, degree), np.linspace(0, 1, degree + 1)
    overlap = np.minimum.outer(uneven[1:], even[1:]) - np.maximum.outer(uneven[:-1], even[:-1])
    values = values.reshape(-1, *(degree,) * len(box.cells))
    for _ in box.cells:
        values = np.tensordot(values, degree * overlap.clip(0), (1, 0))
    return as_grid(box, degree, values)
