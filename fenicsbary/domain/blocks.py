"""A file's cells, checked and sorted into blocks of one shape."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fenicsbary.arrays import Indices
from fenicsbary.domain.cells import Block, Shape, ring_cell, tensor_cell, vtk_cell
from fenicsbary.errors import InputError
from fenicsbary.formats.grid import PIXEL, POLYGON, POLYLINE, STRIP, VOXEL, Grid

MAX_POLYGON_CORNERS = 2000
# For each cell: VTK's types, and the node counts of first and second order.
_CELLS = {
    "interval": ((3, 21, 68), (2, 3)),
    "triangle": ((5, 22, 69), (3, 6)),
    "quadrilateral": ((9, 23, 28, 70), (4, 8, 9)),
    "tetrahedron": ((10, 24, 71), (4, 10)),
    "hexahedron": ((12, 25, 29, 72), (8, 20, 27)),
    "prism": ((13, 73), (6,)),
}


def blocks_of(grid: Grid, label: str) -> list[Block]:
    """The cells of the highest dimension, checked. Messages call the mesh `label`."""
    dimensions = grid.dimensions
    if grid.vertex_fields and not len(grid.vertices):
        raise InputError(
            f"{label} holds values on vertices, but no surface.\n"
            "  Give it as a density, with its surface as the domain (domain.file)."
        )
    if not dimensions.any():
        raise InputError(
            f"{label} has {len(grid.vertices)} vertices but no cells.\n"
            "  Export it with its faces, or copy it again if it was cut off. Point clouds go in a CSV file."
        )
    outside = (grid.nodes < 0) | (grid.nodes >= len(grid.vertices))
    if outside.any() or (grid.sizes < 0).any() or grid.sizes.sum() != len(grid.nodes):
        raise InputError(
            f"{label} has cells that name vertices beyond the {len(grid.vertices)} that it holds.\n"
            "  The mesh is damaged or cut off: export it again."
        )
    starts = grid.starts
    top = np.flatnonzero(dimensions == dimensions.max())
    kinds = grid.sizes[top] * 256 + grid.types[top]
    blocks = []
    for kind in np.unique(kinds):
        size, vtk_type = divmod(int(kind), 256)
        origin = top[kinds == kind]
        blocks.append(_block(label, vtk_type, grid.nodes[starts[origin, None] + np.arange(size)], origin))
    return blocks


def _block(label: str, vtk_type: int, nodes: Indices, origin: Indices) -> Block:
    size = nodes.shape[1]
    if vtk_type in (POLYLINE, STRIP) and size >= (width := 2 if vtk_type == POLYLINE else 3):
        windows = sliding_window_view(nodes, width, axis=1).reshape(-1, width)
        shape: Shape = vtk_cell("interval" if width == 2 else "triangle", width)
        return Block(shape, windows, np.repeat(origin, size - width + 1))
    if vtk_type == POLYGON and 3 <= size <= MAX_POLYGON_CORNERS:
        return Block(ring_cell(size), nodes, origin)
    if (vtk_type, size) == (PIXEL, 4):
        return Block(ring_cell(4), nodes[:, [0, 1, 3, 2]], origin)
    if (vtk_type, size) == (VOXEL, 8):
        return Block(tensor_cell(3, 1), nodes, origin)
    # A Lagrange cell with as many nodes as a serendipity one has another degree along each axis.
    for name, (types, counts) in _CELLS.items():
        if vtk_type in types and size in counts and (vtk_type, size) not in ((70, 8), (72, 20)):
            return Block(vtk_cell(name, size), nodes, origin)
    kind = {POLYGON: "polygons", 14: "pyramids", 26: "prisms", 32: "prisms", 42: "polyhedra", 73: "prisms"}.get(
        vtk_type
    )
    raise InputError(
        f"{label} has {kind or f'cells of VTK type {vtk_type}'} with {size} nodes, which cannot be used.\n"
        f"  Export it with lines, triangles, quadrilaterals, tetrahedra or hexahedra of first or second order, "
        f"straight prisms, or polygons of up to {MAX_POLYGON_CORNERS} corners."
    )
