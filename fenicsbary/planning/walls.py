"""Where mass can leak through an obstacle, and how much finer the cells must be to stop it.

A cell passes mass unless all its Gauss points are blocked, and passes it to every such cell that it touches, if only
at a vertex: they share a dof of φ. So the obstacle is probed much more finely than the grid, and each cell's open
probes are cut into connected pieces. Two pieces leak if their cells touch, but no short open path joins them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import ndimage, sparse

from fenicsbary.arrays import Array, Indices, Mask
from fenicsbary.densities.obstacle import Obstacle
from fenicsbary.domain.connectivity import with_neighbours
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.space import Space
from fenicsbary.forms.elements import tensor_points
from fenicsbary.runtime.ranks import allreduce, on_root

_PROBES = 2**20  # on the whole domain


@dataclass(frozen=True)
class Leak:
    place: Array  # (3,)
    refinement: float  # multiplying the cells along each axis by this closes the leak; infinite if nothing is known to


def find_leak(obstacle: Obstacle, blocked: Mask, space: Space) -> Leak | None:
    """`blocked` is (cell, Gauss point). Collective."""
    points, comm = space.points, space.comm
    d, is_closed = points.domain.dimension, blocked.all(axis=1)
    count = max(int((_PROBES / points.domain.cell_count) ** (1 / d)), points.degree, 3)
    x = points.push_forward(tensor_points([(np.arange(count) + 0.5) / count] * d))
    covered = obstacle.covers(x)
    grid = covered.reshape(-1, *[count] * d)
    # A wall that is thinner even than the probes' spacing shows as a dotted line.
    is_thick = ndimage.binary_erosion(grid, np.ones((1, *[2] * d))).any(axis=tuple(range(1, d + 1))) | is_closed
    leaks = covered.any(axis=1) & ~with_neighbours(space, with_neighbours(space, is_thick))
    leaks |= _are_cut_off(~grid, is_closed, space)
    if not comm.allreduce(bool(leaks.any()), MPI.LOR):
        return None

    # In a sample of the leaking cells, take the covered probe nearest to the centroid of the covered probes.
    cells = np.flatnonzero(leaks & covered.any(axis=1))
    cells = cells[:: max(1, len(cells) // 100)]
    middles = np.average(x[cells], 1, np.broadcast_to(covered[cells, :, None], x[cells].shape))[:, None]
    distances = np.where(covered[cells], ((x[cells] - middles) ** 2).sum(axis=-1), np.inf)
    places = x[cells, distances.argmin(axis=1)]
    edges = points.push_forward(0.5 + np.eye(d) / 2)[cells] - points.push_forward(0.5 - np.eye(d) / 2)[cells]
    factors = _refinements(lambda x: obstacle.covers(_within(points.domain.box, x)), places, edges)
    factor = allreduce(comm, factors.max(initial=0), MPI.MAX).item()
    # Where a wall is thick enough and still leaks, its parts meet only at corners.
    mine = places[factors == factor] if factor > 1 else x[leaks].mean(axis=1)
    return Leak(np.concatenate(comm.allgather(mine[:1]))[0], factor if factor > 1 else np.inf)


def _are_cut_off(is_open: Mask, is_closed: Mask, space: Space) -> Mask:
    """The cells with a piece that leaks. `is_open` is (cell, probe along each axis)."""
    d, comm, degree = is_open.ndim - 1, space.comm, space.points.degree
    is_free = is_open.all(axis=tuple(range(1, d + 1)))
    beside = with_neighbours(space, ~is_free)
    cells = np.flatnonzero(with_neighbours(space, with_neighbours(space, beside)))
    within = ndimage.generate_binary_structure(d + 1, 1)
    within[[0, 2]] = False
    pieces, count = ndimage.label(is_open[cells], within)
    home = np.zeros(count + 1, dtype=np.int64)
    home[pieces] = cells.reshape(-1, *[1] * d)
    home, first = home[1:], sum(comm.allgather(count)[: comm.rank])

    dofs = space.global_dofs[space.cell_dofs].reshape(-1, *[degree + 1] * d)
    corners = dofs[(slice(None), *[slice(None, None, degree)] * d)].reshape(-1, 2**d)[home]
    numbers = np.broadcast_to(first + np.arange(count)[:, None], corners.shape)
    is_rim = (beside & ~is_closed)[home]
    faces = [_face(pieces, dofs[cells], axis, end, first) for axis in range(d) for end in (0, -1)]
    # A vertex joins its cells where none of them holds any of the obstacle.
    spoiled = np.zeros(len(space.global_dofs), dtype=np.int64)
    spoiled[space.cell_dofs[~is_free]] = 1
    is_clear = space.combined(spoiled, np.maximum)[np.searchsorted(space.global_dofs, corners)] == 0
    links = np.concatenate([*faces, [numbers[is_clear], corners[is_clear]]], axis=1)
    parts: Any = comm.gather((count, links, np.array([numbers[is_rim].ravel(), corners[is_rim].ravel()])))

    def search() -> Mask:
        counts, links, touches = zip(*parts, strict=True)
        step, touching = (_sharing(np.concatenate(pairs, axis=1), sum(counts)) for pairs in (links, touches))
        reach = sparse.diags_array(touching.diagonal(), dtype=bool).tocsr()
        # A short path has enough steps to go round a vertex, with one aside and one back. More cells meet at a vertex
        # of a general mesh than of a box.
        for _ in range(d + (2 if space.points.domain.box else 4)):
            reach = reach + reach @ step
        return np.asarray((touching > reach).sum(axis=1) > 0)

    return np.isin(np.arange(len(is_open)), home[comm.bcast(on_root(comm, search))[first : first + count]])


def _face(pieces: Any, dofs: Any, axis: int, end: int, first: int) -> Indices:
    """(2, n): the piece of each open probe on one face of the cells, and a key that the probe across the face has too.

    The key interpolates hashes of the face's corners in whole numbers, so it is the same however a cell is turned.
    """
    pieces, hashes = pieces.take(end, axis + 1), dofs.take(end, axis + 1) + 1
    for multiplier in (0x5851F42D4C957F2D, 0x2545F4914F6CDD1D):
        hashes = (hashes ^ (hashes >> 31)) * multiplier
    keys, others = hashes, tuple(range(1, pieces.ndim))
    for other in others:
        rising = 2 * np.arange(pieces.shape[other]) + 1
        keys = np.moveaxis(keys.take([0, -1], other), other, -1) @ np.array([rising[::-1], rising])
        keys = np.moveaxis(keys, -1, other)
    keys = keys + hashes.sum(axis=others, keepdims=True)
    return np.array([pieces[pieces > 0].astype(np.int64) - 1 + first, keys[pieces > 0]])


def _sharing(pairs: Indices, count: int) -> sparse.csr_array:
    """Which pieces have a key in common, from pairs (piece, key)."""
    keys, columns = np.unique(pairs[1], return_inverse=True)
    held = sparse.csr_array((np.ones(len(columns), dtype=bool), (pairs[0], columns)), (count, len(keys)))
    return held @ held.T


def _within(box: Box | None, x: Array) -> Array:
    """Bring x into the box: wrapped round a periodic side, and clipped at any other, so that walls do not end there."""
    x = x.copy()
    for axis, ((lower, upper), periodic) in enumerate(zip(box.bounds, box.periodic) if box else ()):
        x[..., axis] = lower + (x[..., axis] - lower) % (upper - lower) if periodic else x[..., axis].clip(lower, upper)
    return x


def _refinements(covers: Callable[[Array], Mask], places: Array, edges: Array) -> Array:
    """For `places` (n, 3) in a wall: the extent of two cells over the wall's thickness, in the worst direction.

    `edges` (n, axis, 3) are the edges of the cells that hold the places.
    """
    d = edges.shape[1]
    directions = np.array([u for u in product(range(-3, 4), repeat=d) if u > (0,) * d and np.gcd.reduce(u) == 1])
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    rays = np.stack([directions, -directions])[None] @ edges[:, None]  # (n, 2, direction, 3)
    for _ in range(3):
        short, long = np.full(rays.shape[:-1], 1e-6), np.full(rays.shape[:-1], 1e-6)
        # March outwards to the first open point, and then bisect.
        for growing in [True] * 26 + [False] * 6:
            trial = np.minimum(2 * long, short + 0.25) if growing else (short + long) / 2
            inside = covers(places[:, None, None] + trial[..., None] * rays)
            is_going = (short == long) | (not growing)
            short = np.where(is_going & inside, trial, short)
            long = np.where(is_going & (growing | ~inside), trial, long)
        # A wall's corner would pass for a thin wall, so move towards the middle.
        middles = places + (short[..., None] * rays).mean(axis=(1, 2))
        places = np.where(covers(middles)[:, None], middles, places)
    return np.asarray((2 * abs(directions).sum(axis=1) / short.sum(axis=1)).max(axis=1, initial=0))
