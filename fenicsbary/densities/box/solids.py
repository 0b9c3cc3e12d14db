"""Closed surfaces as solids of density 1, and the surface of a density."""

import logging
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.triangles import read_triangles
from fenicsbary.errors import InputError
from fenicsbary.formats.arrays import write_npy
from fenicsbary.formats.meshes import write_triangles
from fenicsbary.formats.raster import Format, Raster, surface_level

log = logging.getLogger("fenicsbary")

VOXELS = 160  # per axis of a solid's own bounding box


def read_solid(path: Path, suffix: str) -> Raster:
    return from_surface(path, *read_triangles(path), Format(partial(_write_surface, suffix)))


def from_surface(place: object, vertices: Array, triangles: Indices, form: Format | None = None) -> Raster:
    """Inside is where the surface winds around: overlapping parts are joined, and a cavity stays empty."""
    vertices, triangles = np.asarray(vertices, dtype=np.float64), np.asarray(triangles, dtype=np.int64)
    no_volume = InputError(f"{place}: the surface encloses no volume.\n  To put densities on it, make it domain.file.")
    if not len(triangles) or vertices.shape[1] < 3 or not np.ptp(vertices, axis=0).all():
        raise no_volume
    lower, sides = vertices.min(axis=0), np.ptp(vertices, axis=0)
    corners, holes = _close((vertices - lower) / sides * VOXELS, _orient(triangles, len(vertices)))
    winding = _winding(corners)
    values = np.minimum(abs(winding), 1)
    values[values < 1e-9] = 0
    if values.sum() < 1:
        raise no_volume
    if holes:
        log.warning(f"{place}: the surface is not closed. It is taken as a solid with its {holes} hole(s) capped.")
    # The rays miss the exact volume by a little. Stretch the voxels to make up for it, so that the density stays 1.
    exact, sampled = _volume(corners), winding.sum()
    stretch = np.cbrt(exact / sampled) if abs(exact - sampled) < 0.05 * min(abs(sampled), values.sum()) else 1.0
    bounds = (lower + sides / 2)[:, None] + stretch * np.outer(sides, [-0.5, 0.5])
    return Raster(values, bounds, form or Format(), placed=True, solid=True)


def _volume(corners: Array) -> float:
    return float(np.linalg.det(corners - corners[0, 0]).sum() / 6)


def _edges(triangles: Indices, count: int) -> tuple[Indices, Indices]:
    """A key for each side of each triangle, the same in both directions, and its direction ±1."""
    tail, head = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
    return np.minimum(tail, head) * count + np.maximum(tail, head), np.sign(head - tail)


def _components(first: Indices, second: Indices, count: int) -> Indices:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(len(first), dtype=bool), (first, second)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def _orient(triangles: Indices, count: int) -> Indices:
    """Flip triangles so that each agrees in orientation with most of its connected part of the surface."""
    keys, directions = _edges(triangles, count)
    order, n = np.argsort(keys), len(triangles)
    _, starts, uses = np.unique(keys[order], return_index=True, return_counts=True)
    a, b = order[starts[uses == 2]], order[starts[uses == 2] + 1]
    # Node t of this graph is triangle t as given, and node n + t is its reverse.
    clash = directions[a] == directions[b]
    sheets = _components(np.r_[a // 3, a // 3 + n], np.r_[b // 3 + n * clash, b // 3 + n * ~clash], 2 * n)
    votes = np.bincount(sheets[:n], minlength=2 * n) + np.arange(2 * n) / (2 * n)
    return np.where((votes[sheets[:n]] < votes[sheets[n:]])[:, None], triangles[:, ::-1], triangles)


def _close(vertices: Array, triangles: Indices) -> tuple[Array, int]:
    """The corners (triangle, corner, axis), with a fan of triangles over each hole; and the number of holes."""
    keys, directions = _edges(triangles, len(vertices))
    keys, edge = np.unique(keys, return_inverse=True)
    excess: Indices = np.bincount(edge, directions).astype(int)
    rim = np.stack(np.divmod(keys, len(vertices)), axis=1)
    rim = np.where(excess[:, None] > 0, rim[:, ::-1], rim).repeat(abs(excess), axis=0)
    holes, hole = np.unique(_components(rim[:, 0], rim[:, 1], len(vertices))[rim[:, 0]], return_inverse=True)
    centres = np.zeros((len(holes), 3))
    np.add.at(centres, hole, vertices[rim[:, 0]] / np.bincount(hole)[hole, None])
    fans = np.concatenate([vertices[rim], centres[hole, None]], axis=1)
    return np.concatenate([vertices[triangles], fans]), len(holes)


def _winding(corners: Array) -> Array:
    """The mean winding number in each voxel, along a ray in z through its centre."""
    jumps = np.zeros((VOXELS, VOXELS, VOXELS + 2))
    for batch in np.array_split(corners - [0.5, 0.5, 0], 1 + len(corners) // 5000):
        order = np.argsort(batch[..., 0], axis=1)
        parity = np.where((order[:, 1] - order[:, 0]) % 3 == 1, 1, -1)
        a, b, c = np.moveaxis(np.take_along_axis(batch, order[..., None], axis=1), 1, 0)
        # Cut each triangle by the planes x = i. Neighbours get the same point on their edge, so no ray slips through.
        t, i = _integers(a[:, 0], c[:, 0])
        before = (i < b[t, 0])[:, None]
        p, q = _cut(a[t], c[t], i), _cut(np.where(before, a[t], b[t]), np.where(before, b[t], c[t]), i)
        s, j = _integers(np.minimum(p[:, 0], q[:, 0]), np.maximum(p[:, 0], q[:, 0]))
        sign = (parity[t] * np.sign(q[:, 0] - p[:, 0]))[s]
        layer, share = np.divmod(np.clip(_cut(p[s], q[s], j)[:, 0], 0, VOXELS), 1)
        np.add.at(jumps, (i[s], j, layer.astype(int)), sign * (1 - share))
        np.add.at(jumps, (i[s], j, layer.astype(int) + 1), sign * share)
    return np.cumsum(jumps[..., :VOXELS], axis=2)


def _integers(lower: Array, upper: Array) -> tuple[Indices, Indices]:
    """Every integer in each interval [lower, upper), with the interval's number."""
    first = np.ceil(lower).astype(int)
    counts = np.ceil(upper).astype(int) - first
    owner = np.repeat(np.arange(len(first)), counts)
    return owner, np.arange(len(owner)) + (first + counts - np.cumsum(counts))[owner]


def _cut(p: Array, q: Array, at: Indices) -> Array:
    """The other coordinates of each segment pq where its first one is `at`."""
    return p[:, 1:] + ((at - p[:, 0]) / (q[:, 0] - p[:, 0]))[:, None] * (q - p)[:, 1:]


def _write_surface(suffix: str, raster: Raster, directory: Path) -> list[str]:
    import pyvista

    values = np.pad(raster.values, 1)  # so that the surface closes at the walls of the box
    origin = raster.bounds[:, 0] - raster.spacing / 2
    grid: Any = pyvista.ImageData(dimensions=values.shape, spacing=raster.spacing, origin=(0, 0, 0))
    # Just below a voxel's value: a contour through a voxel's centre has triangles of no area.
    level = surface_level(values) * (1 - 1e-3)
    surface = grid.contour([level], values.ravel(order="F"), method="flying_edges")
    if not surface.n_cells:
        return write_npy(raster, directory)
    vertices, triangles = origin + np.asarray(surface.points, dtype=np.float64), surface.regular_faces
    outward = triangles if _volume(vertices[triangles]) > 0 else triangles[:, ::-1]
    return [*write_triangles(directory / f"barycenter{suffix}", vertices, outward), *write_npy(raster, directory)]
