"""From the Gauss points back to the vertices or cells of the user's mesh: the inverse of sampling an input."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fenicsbary.arrays import Array
from fenicsbary.domain.cells import Shape, tensor_cell
from fenicsbary.domain.exchange import gather, scatter
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.source import MeshSource


def exact_rule(source: MeshSource, points: GaussPoints, degree: int) -> GaussPoints:
    """`points`, or more of them if it takes more to integrate that degree over the user's flat cells."""
    needed = (degree + source.degree * source.dimension - 1) // 2 + 1
    return points.at_least(needed)


def holding_degree(source: MeshSource) -> int:
    """The least degree whose Gauss points determine values on the vertices. Split or refined cells need one less."""
    return source.degree + (not (source.is_split or source.table.refine))


@dataclass(frozen=True, eq=False)
class Fit:
    """Methods take values (cell, point), are collective, and give their answer on rank 0. All keep mass and sign."""

    source: MeshSource
    points: GaussPoints
    cap: float = np.inf  # on densities, which a fit would overshoot beside an edge

    def on_cells(self, values: Array) -> Array | None:
        weights, user = self.points.weights, self.source.user
        sums = gather(
            self.points.comm, np.stack([values * weights, weights], 1).sum(axis=2), self.points.domain.cell_ids
        )
        if sums is None or user is None:
            return None
        masses, measures = (
            np.bincount(user.splitting.origins(), column, user.cell_count).astype(float) for column in sums.T
        )
        return _ratio(masses, measures)

    def means(self, values: Array) -> Array | None:
        """Each vertex's mean, weighted with its hat function. It smooths."""
        hats = tensor_cell(self.source.dimension, 1).basis(self.points.reference)
        moments = gather(self.points.comm, values * self.points.weights @ hats, self.points.domain.cell_ids)
        measures, user = self._hat_measures, self.source.user
        if moments is None or measures is None or user is None:
            return None
        means = _ratio(self._collect(moments), measures)[user.welded]
        # The further nodes of curved cells follow the corners, since their own basis functions change sign.
        for block in user.splitting.blocks:
            if isinstance(block.shape, Shape) and block.shape.degree > 1:
                means[user.welded[block.nodes]] = means[block.corners] @ block.shape.linear().basis(block.shape.nodes).T
        return means[user.welded]

    def on_vertices(self, values: Array) -> Array | None:
        """The array whose interpolant is nearest to `values` in L², so that an input comes back as it went in."""
        means, user = self.means(values), self.source.user
        if self.points.degree < holding_degree(self.source):
            return means
        points, gram = self.points, self._gram
        moments = gather(points.comm, ((values * points.weights)[:, None] @ self._basis)[:, 0], points.domain.cell_ids)
        is_signed = points.comm.allreduce(values.min(initial=0) < 0)
        if means is None or moments is None or gram is None or user is None:
            return None
        tested = self._interpolation.T @ moments.ravel()
        fitted = least_squares(gram, tested, means, *((-np.inf, np.inf) if is_signed else (0.0, self.cap)))
        # The bounds add or remove some mass beside sharp edges. It is restored in proportion to `room`, which vanishes
        # at 0 and at the cap.
        room = fitted * (1 - fitted / self.cap)
        if not is_signed and (total := (gram @ room).sum()) > 0:
            fitted += np.clip((tested - gram @ fitted).sum() / total, -1, 1) * room
        return fitted[user.welded]

    def derivatives(self, gradient: Array, on_cells: bool) -> Array | None:
        """From a gradient in L² to the derivatives in the values of an input: the adjoint of sampling it."""
        points, user = self.points, self.source.user
        moments = gather(
            points.comm, ((gradient * points.weights)[:, None] @ self._basis)[:, 0], points.domain.cell_ids
        )
        if moments is None or user is None:
            return None
        if on_cells:
            return np.bincount(user.splitting.origins(), moments.sum(axis=1), user.cell_count).astype(float)
        return user.splitting.collect(moments, len(user.vertices))

    def projected(self, values: Array) -> Array:
        """`values` projected onto the functions that the vertices can represent, at each rank's Gauss points."""
        return self._interpolant(self.on_vertices(values))

    def unresolved_fraction(self, values: Array) -> float:
        """The fraction of a density, in L1, that varies from vertex to vertex, and that a finer mesh would change.

        The smoothed density is subtracted twice, since once would leave the smoothing's own error.
        """
        rest = values - self._interpolant(self.means(values))
        rest, mass = self.points.integrate(np.abs([rest - self._interpolant(self.means(rest)), values]))
        return float(rest / (mass or 1))

    def _interpolant(self, array: Array | None) -> Array:
        nodal = None if array is None else (self._interpolation @ array).reshape(self.points.domain.cell_count, -1, 1)
        return (self._basis @ scatter(self.points.comm, nodal, self.points.domain.cell_ids))[..., 0]

    def _collect(self, moments: Array) -> Array:
        user = self.source.user
        assert user
        count = len(user.vertices)
        return np.bincount(user.welded, user.splitting.linear().collect(moments, count), count)

    @cached_property
    def _hat_measures(self) -> Array | None:
        rule = exact_rule(self.source, self.points, self.source.degree)
        hats = tensor_cell(self.source.dimension, 1).basis(rule.reference)
        moments = gather(rule.comm, rule.weights @ hats, rule.domain.cell_ids)
        return None if moments is None else self._collect(moments)

    @cached_property
    def _basis(self) -> Array:
        """(cell or 1, point, node): from a cell's nodes to its Gauss points. A single point takes the mean."""
        shape = tensor_cell(self.source.dimension, self.source.degree)
        if self.points.degree > 1:
            return shape.basis(self.points.reference)[None]
        rule = exact_rule(self.source, self.points, self.source.degree)
        return (rule.weights @ shape.basis(rule.reference) / rule.weights.sum(axis=1, keepdims=True))[:, None]

    @cached_property
    def _interpolation(self) -> sparse.csr_array:
        """(cell and node, welded vertex), on rank 0."""
        user = self.source.user
        assert user
        return user.splitting.matrix(user.welded)

    @cached_property
    def _gram(self) -> sparse.csr_array | None:
        local = self._basis.mT @ (self.points.weights[..., None] * self._basis)
        if (blocks := gather(self.points.comm, local, self.points.domain.cell_ids)) is None:
            return None
        cells = sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
        return self._interpolation.T @ (cells.tocsr() @ self._interpolation)


def _ratio(masses: Array, measures: Array) -> Array:
    return np.divide(masses, measures, out=np.zeros_like(masses), where=measures > 0)


def least_squares(
    gram: sparse.csr_array, tested: Array, x: Array, floor: float, ceiling: float, tolerance: float = 1e-10
) -> Array:
    """Minimise x·Gx/2 − b·x within the bounds, by projected gradients with Nesterov's momentum and restarts.

    G is a mass matrix, so some tens of steps are enough on any mesh.
    """
    scale = abs(gram).sum(axis=1)
    step, ahead, age = _ratio(np.ones_like(scale), scale), x, 0
    for _ in range(500):
        x, last = np.clip(ahead - step * (gram @ ahead - tested), floor, ceiling), x
        # A dot product would wake the threads of BLAS, which on a busy machine takes far longer than the sum.
        correction = scale * (ahead - x)
        if abs(correction).sum() <= tolerance * abs(scale * x).sum():
            break
        age = 0 if (correction * (x - last)).sum() > 0 else age + 1
        ahead = x + age / (age + 3) * (x - last)
    return x
