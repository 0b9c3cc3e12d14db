"""The gradient where an input is zero.

There the optimality conditions only bound φ, and the φ that the solver finds understates the cost of new mass.

In plain transport, new mass at x must meet mass of the other ends somewhere, so the slope is a c-transform:

    gₑ(x) = min_y  κₑ d(x, y)²/2 + Σ_{j≠e} min_{z in the support of j} (κⱼ d(z, y)²/2 − gⱼ(z))

κ is the weight, or 2 for the two ends of a distance, which meet halfway. The minimum is taken over a few places y.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fenicsbary.arrays import Array
from fenicsbary.domain.mesh import Box
from fenicsbary.maps.paths import FAINT
from fenicsbary.problem.model import Model

Metric = Callable[[int], Array]  # the squared distances of all points from one

# Each place y costs a pass over all points, on one rank.
MOST_POINTS = 2**20


def is_plain(model: Model) -> bool:
    terms = (term for s in model.species for term in (s.beta, s.mobility, s.running_cost))
    return not (any(terms) or model.reactions or model.max_density < np.inf)


def continued(model: Model, slopes: Array, ends: Array, weights: Array, middle: Array, metric: Metric) -> Array:
    """`slopes` (end, point), raised to the c-transform wherever the densities `ends` (end, point) are nearly zero.

    `weights` (point,) are the quadrature's, and `middle` (point,) is the density in which the paths meet.
    """
    is_empty = ends < FAINT * ends.max(axis=1, keepdims=True)
    stiffness = np.full(len(ends), 2.0) if model.is_distance else model.weights
    supports = [np.flatnonzero(~row) for row in is_empty]
    count, masses = int(np.clip(2**21 // len(weights), 16, 128)), np.cumsum(middle * weights)
    # Half of the places y sample `middle`, by a golden-ratio sequence. Each of the rest is the farthest from all before
    # it.
    places = np.searchsorted(masses, np.arange(1, count // 2 + 1) * 0.618034 % 1 * masses[-1])
    transform, nearest = np.full(slopes.shape, np.inf), np.full(len(weights), np.inf)
    for number in range(count):
        half = metric(places[number] if number < len(places) else int(np.nan_to_num(nearest, nan=0).argmax())) / 2
        costs = np.array([np.fmin.reduce(k * half[at] - g[at]) for k, at, g in zip(stiffness, supports, slopes)])
        nearest = np.minimum(nearest, half)
        with np.errstate(invalid="ignore"):
            others = np.roll(costs, len(costs) // 2) if model.is_distance else costs.sum() - costs
            np.fmin(transform, stiffness[:, None] * half + others[:, None], out=transform)
    transform = np.where(np.isfinite(transform), transform, slopes)
    # The distances and the minimum are rough, so the transform is shifted to fit where the slopes are known.
    transform -= np.average(transform - slopes, axis=1, weights=ends * weights, keepdims=True)
    return np.where(is_empty, np.maximum(transform, slopes), slopes)


def straight(box: Box, x: Array) -> Metric:
    def metric(point: int) -> Array:
        gaps = (np.abs(along - along[point]) for along in x.T)
        pairs = zip(gaps, box.lengths, box.periodic)
        return np.sum([(np.minimum(gap, side - gap) if wraps else gap) ** 2 for gap, side, wraps in pairs], axis=0)

    return metric


def along_mesh(corners: NDArray[Any], x: Array, blocked: NDArray[Any] | None) -> Metric:
    """Shortest paths through the Gauss points of sub-cells that touch. Points in an obstacle are at NaN."""
    from scipy.sparse.csgraph import dijkstra

    is_open = np.ones(len(x), bool) if blocked is None else ~blocked
    count = corners.shape[1]
    touches = sparse.csr_array((is_open.repeat(count), corners.ravel(), np.arange(len(x) + 1) * count))
    a, b = (touches @ touches.T).nonzero()
    graph = sparse.csr_matrix((np.linalg.norm(x[a] - x[b], axis=1), (a, b)), (len(x), len(x)))
    return lambda point: np.where(is_open, dijkstra(graph, indices=point) ** 2, np.nan)
