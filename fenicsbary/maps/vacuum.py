"""The gradient where an input is zero.

There the optimality conditions only bound φ, and the φ that the solver finds understates the cost of new mass.

In plain transport, new mass at x must meet mass of the other ends somewhere, so the slope is a c-transform:

    gₑ(x) = min_y  κₑ d(x, y)²/2 + Σ_{j≠e} min_{z in the support of j} (κⱼ d(z, y)²/2 − gⱼ(z))

κ is the weight, or 2 for the two ends of a distance, which meet halfway. The minimum is taken over a few places y.

Arrays are on this rank's Gauss points, and all is collective. A place is a point's number, which counts through the
cells in the order of theirs, so that the rank count changes nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import batched
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.exchange import gather
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.points import GaussPoints
from fenicsbary.maps.paths import FAINT
from fenicsbary.problem.model import Model
from fenicsbary.runtime.ranks import allreduce, on_root

# The squared distances of the points from each of some places, and then from more, up to a count. Each of those is the
# point farthest from all before it.
Metric = Callable[[Sequence[int], int], Iterator[Array]]

# On a mesh each place y costs a search through all points, on one rank.
MOST_POINTS = 2**20


def is_plain(model: Model) -> bool:
    terms = (term for s in model.species for term in (s.beta, s.mobility, s.running_cost))
    return not (any(terms) or model.reactions or model.max_density < np.inf)


def continued(model: Model, points: GaussPoints, slopes: Array, ends: Array, middle: Array, metric: Metric) -> Array:
    """`slopes` (end, cell, point), raised to the c-transform wherever the densities `ends` are nearly zero.

    `middle` (cell, point) is the density in which the paths meet.
    """
    comm, count = points.comm, int(np.clip(2**21 // points.count, 16, 128))
    is_empty = ends < FAINT * allreduce(comm, ends.max(axis=(1, 2), initial=0), MPI.MAX)[:, None, None]
    stiffness = np.full(len(ends), 2.0) if model.is_distance else model.weights
    supports = [(np.flatnonzero(~empty), g[~empty]) for empty, g in zip(is_empty, slopes)]
    # Half of the places y sample `middle`, by a golden-ratio sequence.
    places = None
    if (masses := gather(comm, middle * points.weights, points.domain.cell_ids)) is not None:
        masses = np.cumsum(masses)
        places = np.searchsorted(masses, np.arange(1, count // 2 + 1) * 0.618034 % 1 * masses[-1]).tolist()
    transform = np.full(slopes.shape, np.inf)
    for squares in metric(comm.bcast(places), count):
        half = squares / 2
        least = [np.fmin.reduce(k * half[at] - g, initial=np.inf) for k, (at, g) in zip(stiffness, supports)]
        costs = allreduce(comm, least, MPI.MIN)
        with np.errstate(invalid="ignore"):
            others = np.roll(costs, len(costs) // 2) if model.is_distance else costs.sum() - costs
            for k, other, row in zip(stiffness, others, transform):
                np.fmin(row, k * half.reshape(points.shape) + other, out=row)
    transform = np.where(np.isfinite(transform), transform, slopes)
    # The distances and the minimum are rough, so the transform is shifted to fit where the slopes are known.
    transform -= (points.integrate((transform - slopes) * ends) / points.integrate(ends))[:, None, None]
    return np.where(is_empty, np.maximum(transform, slopes), slopes)


def straight(box: Box, points: GaussPoints) -> Metric:
    comm, numbers, x = points.comm, _numbers(points), points.x.reshape(-1, 3).T.copy()

    def metric(places: Sequence[int], count: int) -> Iterator[Array]:
        nearest = np.full(len(numbers), np.inf)
        for turn in range(count):
            if turn < len(places):
                place = places[turn]
            else:
                farthest = numbers[nearest == allreduce(comm, nearest.max(initial=0), MPI.MAX)]
                place = int(allreduce(comm, farthest.min(initial=points.count), MPI.MIN))
            gaps = np.abs(x - allreduce(comm, x[:, numbers == place].sum(axis=1))[:, None])
            sides = zip(gaps, box.lengths, box.periodic)
            squares = np.sum(
                [(np.minimum(gap, side - gap) if wraps else gap) ** 2 for gap, side, wraps in sides], axis=0
            )
            np.minimum(nearest, squares, out=nearest)
            yield squares

    return metric


def along_mesh(points: GaussPoints, corners: NDArray[Any], blocked: NDArray[Any] | None) -> Metric:
    """Shortest paths through the Gauss points of sub-cells that touch. Points in an obstacle are at NaN.

    `corners` (point, corner) has the vertices' numbers in the whole mesh. The ranks share the places among them.
    """
    from scipy.sparse.csgraph import dijkstra

    comm, numbers = points.comm, _numbers(points)
    is_open = np.ones(len(numbers), bool) if blocked is None else ~blocked.ravel()
    graph, owned, all_open = _graph(comm, numbers, points.x.reshape(-1, 3), corners, is_open)

    def with_farthest(places: list[int], count: int) -> list[int]:
        nearest = np.where(all_open, dijkstra(graph, indices=np.unique(places), min_only=True), 0)
        while len(places) < count:
            places.append(int(nearest.argmax()))
            # Beyond the limit a point is nearer to an earlier place, so each of these searches is short.
            np.minimum(nearest, dijkstra(graph, indices=places[-1], limit=nearest.max()), out=nearest)
        return places

    def metric(places: Sequence[int], count: int) -> Iterator[Array]:
        for batch in batched(comm.bcast(on_root(comm, lambda: with_farthest(list(places), count))), comm.size):
            found = dijkstra(graph, indices=batch[comm.rank]) if comm.rank < len(batch) else None
            for distances in comm.alltoall([None if found is None else found[theirs] for theirs in owned])[
                : len(batch)
            ]:
                yield np.where(is_open, distances**2, np.nan)

    return metric


def _numbers(points: GaussPoints) -> Indices:
    return (points.domain.cell_ids[:, None] * points.shape[1] + np.arange(points.shape[1])).ravel()


def _graph(
    comm: MPI.Intracomm, numbers: Indices, x: Array, corners: Indices, is_open: NDArray[np.bool_]
) -> tuple[sparse.csr_matrix, list[Indices], NDArray[np.bool_]]:
    """The whole graph, of which each rank makes its own rows; each rank's points; and which points are open."""
    owned = comm.allgather(numbers)
    order = np.empty(count := sum(map(len, owned)), np.int64)
    order[np.concatenate(owned)] = np.arange(count)
    x, corners, is_open = (np.concatenate(comm.allgather(part))[order] for part in (x, corners, is_open))
    width = corners.shape[1]
    touches = sparse.csr_array((is_open.repeat(width), corners.ravel(), np.arange(count + 1) * width))
    a, b = (touches[numbers] @ touches.T).nonzero()
    rows = sparse.csr_matrix((np.linalg.norm(x[numbers[a]] - x[b], axis=1), (a, b)), (len(numbers), count))
    return sparse.vstack(comm.allgather(rows), format="csr")[order], owned, is_open
