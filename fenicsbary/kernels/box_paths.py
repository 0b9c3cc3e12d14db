"""One time step of particles on a box. Lengths are in cells, and the box is padded to three axes of one cell."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.kernels.jit import kernel, subroutine

Vector = tuple[float, float, float]


class BoxCells(NamedTuple):
    cells: Vector
    periodic: tuple[bool, bool, bool]
    nodes: Array  # a cell's Gauss points, with the nearest of each neighbour
    slopes: Array  # the reciprocals of the gaps between `nodes`
    edges: Array  # the boundaries between the sub-cells of a cell, one sub-cell to a Gauss point
    blocked: NDArray[np.bool_]  # (x, y, z) by sub-cell, or empty


@subroutine
def _cell(grid: BoxCells, axis: int, x: float) -> tuple[int, float]:
    """The cell that holds the coordinate x, and the offset of x within it."""
    if grid.periodic[axis]:
        x -= grid.cells[axis] * np.floor(x / grid.cells[axis])
    cell = int(min(x, grid.cells[axis] - 0.5)) if x > 0 else 0  # within the array even for NaN
    return cell, x - cell


@subroutine
def _between(grid: BoxCells, axis: int, x: float) -> tuple[int, float]:
    """The index of the Gauss point before x, and the weight of the next one in linear interpolation.

    The index counts along an axis that has one ghost point at each end.
    """
    cell, x = _cell(grid, axis, x)
    degree, node = grid.nodes.size - 2, 0
    for q in range(degree):
        node += x >= grid.nodes[np.uint64(q + 1)]
    return cell * degree + node, (x - grid.nodes[np.uint64(node)]) * grid.slopes[np.uint64(node)]


@subroutine
def _subcell(grid: BoxCells, axis: int, x: float) -> int:
    cell, x = _cell(grid, axis, x)
    index = cell * (grid.edges.size + 1)
    for edge in grid.edges:
        index += x >= edge
    return min(index, grid.blocked.shape[axis] - 1)


@subroutine
def _clamped(grid: BoxCells, axis: int, x: float) -> float:
    return x if grid.periodic[axis] else min(max(x, 0.0), grid.cells[axis])


def _slide(grid: BoxCells, x: Array, step: Vector) -> None:
    """Move x by `step`, in substeps too short to jump over a sub-cell.

    A component of a substep that would enter an obstacle is dropped, so that x slides along the obstacle.
    """
    shortest = grid.edges[0] if grid.edges.size else 1.0
    reach = max(abs(step[0]), abs(step[1]), abs(step[2])) / shortest
    hops = int(reach) + 1 if reach < 1e4 else 10_000
    at = _subcell(grid, 0, x[0]), _subcell(grid, 1, x[1]), _subcell(grid, 2, x[2])
    for _ in range(hops):
        for axis in range(3):
            if step[axis]:
                new = _clamped(grid, axis, x[axis] + step[axis] / hops)
                i = _subcell(grid, axis, new)
                to = i if axis == 0 else at[0], i if axis == 1 else at[1], i if axis == 2 else at[2]
                if not grid.blocked[to] or grid.blocked[at]:
                    x[axis], at = new, to


_slide = subroutine(_slide, inline=False)


@cache
def advance_kernel(dimension: int, has_obstacles: bool) -> Any:
    def advance(grid: BoxCells, field: Any, x: Array, velocity: Array, mass: Array, back: float, ahead: float) -> None:
        """Move the particles at `x` (particle, 3) by one step, as `Tracer.stepper` in `maps/paths.py` describes.

        `field` (x, y, z, 4) is ρ and m at the Gauss points, with one ghost point at each end of an axis.
        """
        for n in range(len(x)):
            i, a = _between(grid, 0, x[n, 0])
            j, b = _between(grid, 1, x[n, 1]) if dimension > 1 else (0, 0.0)
            k, c = _between(grid, 2, x[n, 2]) if dimension > 2 else (0, 0.0)
            rho = m0 = m1 = m2 = 0.0
            for corner in range(2**dimension):
                p, q, r = corner & 1, corner >> 1 & 1, corner >> 2
                share = (a if p else 1 - a) * (b if q else 1 - b) * (c if r else 1 - c)
                u, v, w = np.uint64(i + p), np.uint64(j + q), np.uint64(k + r)
                rho += share * field[u, v, w, 0]
                m0 += share * field[u, v, w, 1]
                m1 += share * field[u, v, w, 2] if dimension > 1 else 0.0
                m2 += share * field[u, v, w, 3] if dimension > 2 else 0.0
            mass[n], scale = rho, 1 / (rho + 1e-300)
            old = velocity[n, 0], velocity[n, 1], velocity[n, 2]
            kick = (m0 - rho * old[0]) * scale, (m1 - rho * old[1]) * scale, (m2 - rho * old[2]) * scale
            push = back + ahead
            step = ahead * old[0] + push * kick[0], ahead * old[1] + push * kick[1], ahead * old[2] + push * kick[2]
            for axis in range(dimension):
                velocity[n, axis] += kick[axis]
                if not has_obstacles:
                    x[n, axis] = _clamped(grid, axis, x[n, axis] + step[axis])
            if has_obstacles:
                _slide(grid, x[n], step)

    return kernel(advance, repr((dimension, has_obstacles)))
