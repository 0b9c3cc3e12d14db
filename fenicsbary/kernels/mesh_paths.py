"""Particles on a mesh of multilinear cells. Each is a cell and a place ξ in the unit cube, so it stays on the mesh.

Bit a of a corner's number is its ξₐ. Vectors are triples, and the axes beyond the mesh's dimension are 0.
"""

from typing import Any, NamedTuple

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.jit import kernel, subroutine

Vector = tuple[float, float, float]

# The length of the mean velocity at a vertex over the mean speed there. Below this ratio, as at a crease or a junction,
# the mean says little about any one cell.
_AGREEMENT = 0.8


class Mesh(NamedTuple):
    dimension: int
    is_flat: bool
    vertices: Array  # (vertex, 3)
    corners: Indices  # (cell, corner)
    offsets: Indices  # (vertex + 1,), into `around`
    around: Indices  # the cells at each vertex, but for those in obstacles


@subroutine
def _row(array: Any, row: int, first: int = 0) -> Vector:
    return np.float64(array[row, first]), np.float64(array[row, first + 1]), np.float64(array[row, first + 2])


@subroutine
def _plus(a: Vector, scale: float, b: Vector) -> Vector:
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@subroutine
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subroutine
def _times(scale: float, a: Vector) -> Vector:
    return scale * a[0], scale * a[1], scale * a[2]


@subroutine
def _cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@subroutine
def _factors(corner: int, xi: Vector) -> Vector:
    """The three 1D factors of that corner's multilinear basis function at ξ."""
    return xi[0] if corner & 1 else 1 - xi[0], xi[1] if corner & 2 else 1 - xi[1], xi[2] if corner & 4 else 1 - xi[2]


@subroutine
def _clamped(xi: Vector) -> Vector:
    return min(max(xi[0], 0.0), 1.0), min(max(xi[1], 0.0), 1.0), min(max(xi[2], 0.0), 1.0)


def _not_inlined(function: Any) -> Any:
    return subroutine(function, inline=False)


@_not_inlined
def _chart(mesh: Mesh, cell: int, xi: Vector) -> tuple[Vector, tuple[Vector, ...], tuple[Vector, ...]]:
    """x(ξ), the tangents ∂x/∂ξₐ, and the gradients of ξₐ along the mesh."""
    x = t0 = t1 = t2 = g1 = g2 = (0.0, 0.0, 0.0)
    for corner in range(mesh.corners.shape[1]):
        (a, b, c), vertex = _factors(corner, xi), _row(mesh.vertices, mesh.corners[cell, corner])
        x = _plus(x, a * b * c, vertex)
        t0 = _plus(t0, b * c if corner & 1 else -b * c, vertex)
        t1 = _plus(t1, a * c if corner & 2 else -a * c, vertex)
        t2 = _plus(t2, a * b if corner & 4 else -a * b, vertex)
    if mesh.dimension == 1:
        return x, (t0, g1, g2), (_times(1 / _dot(t0, t0), t0), g1, g2)
    third = t2 if mesh.dimension == 3 else _cross(t0, t1)
    scale = 1 / (_dot(_cross(t0, t1), third) + 1e-300)
    if mesh.dimension == 3:
        g2 = _times(scale, _cross(t0, t1))
    return x, (t0, t1, t2), (_times(scale, _cross(t1, third)), _times(scale, _cross(third, t0)), g2)


@subroutine
def _rates(gradients: tuple[Vector, ...], v: Vector) -> Vector:
    """dξ/dt for the velocity v."""
    return _dot(gradients[0], v), _dot(gradients[1], v), _dot(gradients[2], v)


@subroutine
def _tangential(tangents: tuple[Vector, ...], gradients: tuple[Vector, ...], v: Vector) -> Vector:
    a, b, c = _rates(gradients, v)
    return _plus(_plus(_times(a, tangents[0]), b, tangents[1]), c, tangents[2])


@_not_inlined
def _seen_from(mesh: Mesh, cell: int, xi: Vector, axis: int, other: int) -> tuple[Vector, int]:
    """The coordinates in `other` of the point ξ on a face of `cell`, and the axis of `other` normal to that face.

    `axis` is the face's normal axis in `cell`. The axis returned is -1 if the two cells do not share the face.
    """
    count = mesh.corners.shape[1]
    place, ones, zeros = (0.0, 0.0, 0.0), count - 1, count - 1
    for corner in range(count):
        if (corner >> axis & 1) == (xi[axis] > 0.5):
            theirs = 0
            while theirs < count and mesh.corners[other, theirs] != mesh.corners[cell, corner]:
                theirs += 1
            if theirs == count:
                return place, -1
            a, b, c = _factors(corner, xi)
            place = _plus(place, a * b * c, (1.0 * (theirs & 1), 1.0 * (theirs >> 1 & 1), 1.0 * (theirs >> 2)))
            ones, zeros = ones & theirs, zeros & ~theirs
    return _clamped(place), (ones | zeros) >> 1 if ones | zeros in (1, 2, 4) else -1


@_not_inlined
def _cross_face(mesh: Mesh, flow: Any, cell: int, xi: Vector, axis: int, draw: float) -> tuple[int, Vector, Vector]:
    """The next cell, or -1 at a wall; the place in it; and the unit normal into it.

    Where several cells meet in a face, the mass divides. `draw`, the particle's pseudo-random number in [0, 1), then
    picks one of them with a probability in proportion to its flux.
    """
    vertex = mesh.corners[cell, int(xi[axis] > 0.5) << axis]
    found, total = (-1, xi, xi), 0.0
    for entry in range(mesh.offsets[vertex], mesh.offsets[vertex + 1]):
        other = mesh.around[entry]
        if other != cell:
            place, across = _seen_from(mesh, cell, xi, axis, other)
            if across >= 0:
                inward = _chart(mesh, other, place)[2][across]
                inward = _times((1 - 2 * place[across]) / np.sqrt(_dot(inward, inward)), inward)
                flux = max(flow[other, 0] * _dot(_row(flow, other, 1), inward), 1e-30)
                total += flux
                if (draw * (1 + 97.3 * other)) % 1 * total <= flux:
                    found = other, place, inward
    return found


@subroutine
def _along(walls: int, rates: Vector) -> Vector:
    """`rates` without the components whose bits are set in `walls`."""
    return 0.0 if walls & 1 else rates[0], 0.0 if walls & 2 else rates[1], 0.0 if walls & 4 else rates[2]


@subroutine
def _reach(xi: Vector, rates: Vector) -> tuple[float, int]:
    """The part of a step that stays in the cell, and the axis by which it leaves, or -1."""
    part, axis = 1.0, -1
    for a in range(3):
        reach = (1 - xi[a] if rates[a] > 0 else xi[a]) / abs(rates[a])
        if reach < part:
            part, axis = reach, a
    return part, axis


@_not_inlined
def _walk(mesh: Mesh, flow: Any, cell: int, xi: Vector, step: Vector, v: Vector, draw: float) -> tuple[Any, ...]:
    """Move by `step` along the geodesic, or sliding along a wall. Returns the new cell, ξ and velocity.

    The velocity v is parallel transported, as if the cells were unfolded into a plane.
    """
    walls, idle, came_from = np.int64(0), 0, -1
    x, _, gradients = _chart(mesh, cell, xi)
    for _attempt in range(10_000):
        rates = _along(walls, _rates(gradients, step))
        part, axis = _reach(xi, rates)
        idle = idle + 1 if part < 1e-9 or axis < 0 else 0
        if idle > 30 or not _dot(rates, rates) < np.inf:  # wedged in a corner, or in a cell without area
            break
        xi, step = _clamped(_plus(xi, part, rates)), _plus(step, 1.0, x)
        if axis < 0 and _dot(rates, rates) < 1e-3:
            break
        # x(ξ) is not linear, so this is Newton's method: the displacement that is still missing stays in `step`.
        x, _, gradients = _chart(mesh, cell, xi)
        step = _plus(step, -1.0, x)
        if axis < 0:
            continue
        outward = _times((2 * xi[axis] - 1) / np.sqrt(_dot(gradients[axis], gradients[axis])), gradients[axis])
        other, place, inward = _cross_face(mesh, flow, cell, xi, axis, draw)
        if other < 0 or (other == came_from and idle > 3):
            step, walls = _plus(step, -_dot(step, outward), outward), walls | 1 << axis
        else:
            turn = _plus(inward, -1.0, outward)
            step, v = _plus(step, _dot(step, outward), turn), _plus(v, _dot(v, outward), turn)
            came_from, cell, xi, walls = cell, other, place, np.int64(0)
            x, _, gradients = _chart(mesh, cell, xi)
    return cell, xi, v


@_not_inlined
def _sample(mesh: Mesh, flow: Any, sums: Array, cell: int, xi: Vector) -> tuple[float, Vector]:
    """ρ and m, continuous from cell to cell."""
    _, tangents, gradients = _chart(mesh, cell, xi)
    rho, m = 0.0, (0.0, 0.0, 0.0)
    for corner in range(mesh.corners.shape[1]):
        (a, b, c), vertex = _factors(corner, xi), mesh.corners[cell, corner]
        here = _row(sums, vertex, 1)
        if not mesh.is_flat:  # A mean of tangents to different planes is too short.
            here = _tangential(tangents, gradients, here)
            agreement = np.sqrt(_dot(here, here)) / (sums[vertex, 4] + 1e-300)
            if agreement < _AGREEMENT and flow[cell, 0] > 1e-3 * sums[vertex, 0]:
                here = _times(sums[vertex, 0], _row(flow, cell, 1))
            else:
                here = _times(1 / max(agreement, _AGREEMENT), here)
        rho, m = rho + a * b * c * sums[vertex, 0], _plus(m, a * b * c, here)
    return rho, m


@kernel
def average(mesh: Mesh, flow: Any, nearness: Array, sums: Array) -> None:
    """Add the weighted ρ, m and |m| of the cells around each vertex to `sums` (vertex, 5).

    `flow` (cell, 4) is ρ and the velocity, and `nearness` (sub-cell of a cell, corner) holds the weights.
    """
    for cell in range(len(flow)):
        if flow[cell, 0] > 0:
            v = _row(flow, cell, 1)
            values = 1.0, v[0], v[1], v[2], np.sqrt(_dot(v, v))
            for corner in range(mesh.corners.shape[1]):
                for k in range(5):
                    sums[mesh.corners[cell, corner], k] += (
                        nearness[cell % len(nearness), corner] * flow[cell, 0] * values[k]
                    )


@kernel
def advance(
    mesh: Mesh, flow: Any, sums: Array, x: Array, velocity: Array, mass: Array, back: float, ahead: float
) -> None:
    """Move the particles by one step, as `Tracer.stepper` in `maps/paths.py` describes.

    `x` (particle, 5) holds ξ, the cell, and the particle's pseudo-random number.
    """
    for n in range(len(x)):
        cell, xi, old = int(x[n, 3]), _row(x, n), _row(velocity, n)
        mass[n], m = _sample(mesh, flow, sums, cell, xi)
        kick = _times(1 / (mass[n] + 1e-300), _plus(m, -mass[n], old))
        step = _plus(_times(ahead, old), back + ahead, kick)
        x[n, 3], xi, new = _walk(mesh, flow, cell, xi, step, _plus(old, 1.0, kick), x[n, 4])
        for a in range(3):
            x[n, a], velocity[n, a] = xi[a], new[a]


@kernel
def locate(mesh: Mesh, points: Array, candidates: Indices, x: Array, gaps: Array) -> None:
    """Project each point onto its `candidates` (point, n) among the cells, by Newton's method.

    Where the distance is less than `gaps` (point,), it replaces that, and `x` (point, 5) gets the ξ and the cell.
    """
    for n in range(len(points)):
        for cell in candidates[n]:
            xi, point, miss = (0.5, 0.5 * (mesh.dimension > 1), 0.5 * (mesh.dimension > 2)), _row(points, n), 0.0
            for _attempt in range(12):
                place, _, gradients = _chart(mesh, cell, xi)
                offset = _plus(point, -1.0, place)
                new, miss = _clamped(_plus(xi, 1.0, _rates(gradients, offset))), np.sqrt(_dot(offset, offset))
                if not abs(new[0] - xi[0]) + abs(new[1] - xi[1]) + abs(new[2] - xi[2]) > 1e-12:
                    break
                xi = new
            if miss < gaps[n]:
                gaps[n], x[n, 0], x[n, 1], x[n, 2], x[n, 3] = miss, xi[0], xi[1], xi[2], cell
