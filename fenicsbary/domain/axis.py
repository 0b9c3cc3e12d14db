"""Piecewise polynomials on [0, 1]: the time axis, or one axis of a box."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike, NDArray

from fenicsbary.arrays import Array
from fenicsbary.forms.elements import gauss_rule, lobatto_points
from fenicsbary.forms.factors import interval


def lagrange(nodes: Array, x: Array) -> Array:
    """The matrix (x, node) that interpolates on [0, 1]."""
    degree = len(nodes) - 1
    return legvander(2 * x - 1, degree) @ np.linalg.inv(legvander(2 * nodes - 1, degree))


@dataclass(frozen=True)
class Axis:
    """Continuous functions on the nodes, and discontinuous ones on the Gauss points."""

    cells: int
    degree: int
    periodic: bool = False

    @property
    def point_count(self) -> int:
        return self.cells * self.degree

    @property
    def node_count(self) -> int:
        return self.point_count + (not self.periodic)

    @cached_property
    def points(self) -> Array:
        return (np.arange(self.cells)[:, None] + gauss_rule(self.degree)[0]).ravel() / self.cells

    @cached_property
    def weights(self) -> Array:
        return np.tile(gauss_rule(self.degree)[1], self.cells) / self.cells

    @cached_property
    def cell_nodes(self) -> NDArray[np.int64]:
        """(cell, node)."""
        return (self.degree * np.arange(self.cells)[:, None] + np.arange(self.degree + 1)) % self.node_count

    @cached_property
    def value(self) -> Array:
        """(point, node): the continuous basis functions at the Gauss points."""
        return self._assemble(interval(self.degree, self.degree).value)

    @cached_property
    def slope(self) -> Array:
        """(point, node): their derivatives."""
        return self._assemble(interval(self.degree, self.degree).slope) * self.cells

    @property
    def stiffness(self) -> Array:
        return self._assemble(interval(self.degree, self.degree).stiffness) * self.cells

    def mass(self, full: float = 1.0) -> Array:
        """`full` times the exact mass matrix, plus 1 − `full` times that of the Gauss rule, which is singular."""
        exact = self._assemble(interval(self.degree, self.degree).mass) / self.cells
        return full * exact + (1 - full) * (self.value.T * self.weights) @ self.value

    def from_nodes(self, x: ArrayLike) -> Array:
        """(x, node): the continuous function's values."""
        return self._evaluate(x, lobatto_points(self.degree), self.node_count)

    def from_points(self, x: ArrayLike) -> Array:
        """(x, point): the discontinuous function's values."""
        return self._evaluate(x, gauss_rule(self.degree)[0], self.point_count)

    def _evaluate(self, x: ArrayLike, nodes: Array, count: int) -> Array:
        scaled = np.atleast_1d(x) * float(self.cells)
        cell = np.minimum(scaled.astype(int), self.cells - 1)
        matrix = np.zeros((len(scaled), count))
        columns = cell[:, None] * self.degree + np.arange(len(nodes))
        np.put_along_axis(matrix, columns, lagrange(nodes, scaled - cell), axis=1)
        return matrix

    def _assemble(self, block: Array) -> Array:
        on_nodes = len(block) > self.degree
        rows = self.cell_nodes if on_nodes else np.arange(self.point_count).reshape(self.cells, -1)
        matrix = np.zeros((self.node_count if on_nodes else self.point_count, self.node_count))
        np.add.at(matrix, (rows[:, :, None], self.cell_nodes[:, None, :]), block)
        return matrix
