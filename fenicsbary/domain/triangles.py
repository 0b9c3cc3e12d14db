"""The triangles that bound a solid, from any mesh file."""

import logging
from pathlib import Path

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.blocks import blocks_of
from fenicsbary.domain.cells import number_rows
from fenicsbary.domain.cleaning import clean
from fenicsbary.domain.splitting import Splitting
from fenicsbary.errors import InputError
from fenicsbary.formats.meshes import read_grid

log = logging.getLogger("fenicsbary")


def read_triangles(path: Path) -> tuple[Array, Indices]:
    """A surface's welded vertices (vertex, 3) and triangles (triangle, 3); of a volume mesh, its boundary's."""
    grid = read_grid(path)
    mesh = clean(str(path), grid.vertices, blocks_of(grid, str(path)))
    splitting = Splitting(mesh.blocks, 0)
    if splitting.dimension == 3 and (names := [n for n in (*grid.vertex_fields, *grid.cell_fields) if ":" not in n]):
        log.warning(f"{path.name} is taken as a solid of density 1. To use one of {names[:20]}, name it in `field`.")
    if splitting.dimension == 1:
        raise InputError(f"{path} holds lines, not a surface.\n  A solid is given by a closed surface.")
    if all(block.shape.name == "triangle" and block.shape.degree == 1 for block in mesh.blocks):
        vertices, triangles = mesh.vertices, np.vstack([mesh.welded[block.nodes] for block in mesh.blocks])
    else:
        cells = splitting.number_nodes([mesh.welded[block.corners] for block in mesh.blocks])
        vertices = np.empty((cells.max() + 1, 3))
        vertices[cells] = np.stack([splitting.interpolate(axis) for axis in mesh.vertices.T], axis=-1)
        quadrilaterals = cells[:, :4] if splitting.dimension == 2 else _boundary(cells, vertices)
        triangles = quadrilaterals[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3)
    used, numbers = np.unique(triangles, return_inverse=True)
    return vertices[used], numbers.reshape(-1, 3)


def _boundary(hexahedra: Indices, vertices: Array) -> Indices:
    """The faces that belong to one cell alone, facing outwards."""
    inverted = np.linalg.det(vertices[hexahedra[:, [1, 2, 4]]] - vertices[hexahedra[:, :1]]) < 0
    faces = hexahedra[:, [[0, 2, 1, 3], [4, 5, 6, 7], [0, 1, 4, 5], [2, 6, 3, 7], [0, 4, 2, 6], [1, 3, 5, 7]]]
    faces = np.where(inverted[:, None, None], faces[..., [0, 2, 1, 3]], faces).reshape(-1, 4)
    numbers, _ = number_rows(np.sort(faces, axis=1))
    return faces[np.bincount(numbers)[numbers] == 1]
