"""The Gauss points of a domain, where densities live."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
import dolfinx

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.mesh import CELL_NAMES, Domain, coordinate_element
from fenicsbary.forms.elements import (
    density_element,
    gauss_rule,
    potential_element,
    tensor_order,
    tensor_points,
)
from fenicsbary.runtime.ranks import allreduce


@dataclass(frozen=True, eq=False)
class GaussPoints:
    """`degree` points per cell and axis, on this rank's cells; in a cell the last axis runs fastest."""

    domain: Domain
    degree: int

    @property
    def comm(self) -> MPI.Intracomm:
        return self.domain.comm

    @property
    def shape(self) -> tuple[int, int]:
        """(cell, point) on this rank."""
        return len(self.domain.cell_ids), self.degree**self.domain.dimension

    @property
    def count(self) -> int:
        """The number of points on all ranks."""
        return self.domain.cell_count * self.shape[1]

    @cached_property
    def reference(self) -> Array:
        """(point, axis) in the unit cell."""
        return tensor_points([gauss_rule(self.degree)[0]] * self.domain.dimension)

    @cached_property
    def x(self) -> Array:
        """(cell, point, 3)."""
        return self.push_forward(self.reference)

    @cached_property
    def weights(self) -> Array:
        """(cell, point). Over all ranks they sum to the measure of the domain."""
        if self.degree == 1 and not self.domain.box:
            # One point misses the volume of a hexahedron cut from a tetrahedron by 4.5%.
            return self.at_least(2).weights.sum(axis=1, keepdims=True)
        return self.rule_weights()

    def rule_weights(self) -> Array:
        """(cell, point): the Gauss rule's own weights, which a form would use."""
        jacobian = self.jacobian()
        rule = tensor_points([gauss_rule(self.degree)[1]] * self.domain.dimension).prod(axis=1)
        return np.broadcast_to(rule * _spanned(*np.moveaxis(jacobian, -1, 0)), self.shape)

    def at_least(self, degree: int) -> "GaussPoints":
        """These points, or those of a higher degree, which are kept with their weights."""
        if degree <= self.degree:
            return self
        return vars(self).setdefault("_higher", {}).setdefault(degree, GaussPoints(self.domain, degree))  # type: ignore[no-any-return]

    @cached_property
    def spacing(self) -> float:
        """The mean distance between neighbouring points. Collective."""
        return float(self.integrate(np.ones(self.shape)) / self.count) ** (1 / self.domain.dimension)

    def integrate(self, values: Array) -> Array:
        """The integrals over the whole domain of `values` (..., cell, point). Collective."""
        return allreduce(self.comm, np.einsum("...cq,cq->...", values, self.weights))

    def push_forward(self, reference: Array, cells: Indices | slice = slice(None)) -> Array:
        """Where the points (point, axis) of the unit cell lie in this rank's `cells`: (cell, point, 3)."""
        if box := self.domain.box:
            x = np.zeros((len(numbers := self.domain.cell_ids[cells]), len(reference), 3))
            for axis, index in enumerate(np.unravel_index(numbers, box.cells)):
                step = box.lengths[axis] / box.cells[axis]
                x[..., axis] = box.bounds[axis][0] + step * (index[:, None] + reference[:, axis])
            return x
        return self._tabulate(reference)[0] @ self._nodes()[cells]

    def jacobian(self) -> Array:
        """(cell, point, 3, axis). On a box the first two axes have length 1, since all are alike."""
        if box := self.domain.box:
            return (np.eye(3, len(box.cells)) * np.divide(box.lengths, box.cells))[None, None]
        return np.tensordot(self._nodes(), self._tabulate(self.reference)[1:], (1, 2)).transpose(0, 3, 1, 2)

    def frame(self) -> Array:
        """Orthonormal tangents (cell, point, 3, axis), shaped like `jacobian`. Momenta are stored in them."""
        tangents, triangle = np.linalg.qr(self.jacobian())
        return tangents * np.where(np.diagonal(triangle, axis1=-2, axis2=-1) < 0, -1.0, 1.0)[..., None, :]

    def function(self, values: Array, name: str = "f") -> dolfinx.fem.Function:
        """The discontinuous function that takes `values` (cell, point). Collective."""
        element = density_element(CELL_NAMES[self.domain.dimension], self.degree)
        function = dolfinx.fem.Function(dolfinx.fem.functionspace(self.domain.mesh, element), name=name)
        function.x.array[function.function_space.dofmap.list[:, tensor_order(element)]] = self.domain.in_mesh_order(
            values
        )
        return function

    @cached_property
    def potential_space(self) -> dolfinx.fem.FunctionSpace:
        """Continuous Qᵏ on the mesh. Collective."""
        element = potential_element(CELL_NAMES[self.domain.dimension], self.degree)
        return dolfinx.fem.functionspace(self.domain.mesh, element)

    @property
    def cell_nodes(self) -> NDArray[np.int32]:
        """The local dofs (cell, node) of `potential_space`, with the last axis fastest."""
        return self.potential_space.dofmap.list[:, tensor_order(self.potential_space.ufl_element())]

    def _nodes(self) -> Array:
        geometry = self.domain.mesh.geometry
        return geometry.x[geometry.dofmaps[0]]

    def _tabulate(self, reference: Array) -> Array:
        return np.asarray(coordinate_element(self.domain.mesh).tabulate(1, reference))[..., 0]


def _spanned(first: Array, *others: Array) -> Array:
    """The length, area or volume that these vectors (..., 3) span."""
    normal = np.cross(first, others[0]) if others else first
    if len(others) == 2:
        return np.asarray(np.abs(np.vecdot(normal, others[1])))
    return np.asarray(np.sqrt(np.einsum("...x,...x->...", normal, normal)))
