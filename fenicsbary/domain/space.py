"""The finite element space of the potential on one rank: its dofs, and the spatial part of the operator D."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from math import prod

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from fenicsbary.arrays import Array
from fenicsbary.domain.axis import Axis
from fenicsbary.domain.mesh import Domain, create_mesh
from fenicsbary.domain.points import GaussPoints
from fenicsbary.forms.elements import lobatto_points, tensor_points, tensor_product
from fenicsbary.forms.factors import interval, stiffness_and_mass
from fenicsbary.kernels.gradient import Cells
from fenicsbary.runtime.ranks import exchange, shares


@dataclass(frozen=True, eq=False)
class Space:
    """A rank keeps every dof that its cells touch. Potentials agree on shared dofs; residuals are partial sums."""

    points: GaussPoints
    cell_dofs: NDArray[np.int32]  # (cell, node), into `global_dofs`
    global_dofs: NDArray[np.int64]  # (dof,): the global numbers, in ascending order
    size: int  # on all ranks
    _cells: dict[int, Cells] = field(default_factory=dict)
    step_scale: Array | None = None  # (cell,): multiplies each cell's part of the stiffness and mass operators

    def weighted(self, step_scale: Array | None) -> "Space":
        return self if step_scale is None else replace(self, step_scale=step_scale)

    @property
    def comm(self) -> MPI.Intracomm:
        return self.points.comm

    @cached_property
    def diameter(self) -> float:
        """The diagonal of the bounding box. Collective."""
        x = self.points.domain.mesh.geometry.x
        extremes = np.concatenate([x.max(axis=0, initial=-np.inf), -x.min(axis=0, initial=np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        return float(np.linalg.norm(extremes[:3] + extremes[3:]))

    def cells(self, count: int) -> Cells:
        """For the rule of `count` Gauss points per axis."""
        if count not in self._cells:
            self._cells[count] = self._tabulate(count)
        cells = self._cells[count]
        return cells if self.step_scale is None else cells._replace(weights=cells.weights * self.step_scale[:, None])

    def _tabulate(self, count: int) -> Cells:
        domain = self.points.domain
        rule = self.points if count == self.points.degree else GaussPoints(domain, count)
        line = interval(self.points.degree, count)
        # With J = QR, the gradient in the frame Q is R⁻ᵀ times the slopes along the cell's axes.
        metric = np.linalg.inv(rule.frame().mT @ rule.jacobian()).mT
        scales = np.ones(domain.dimension)
        if domain.box:
            scales, metric = np.diagonal(metric[0, 0]), metric[:0]
        return Cells(self.cell_dofs, line.value, scales[:, None, None] * line.slope, metric.copy(), rule.weights.copy())

    def values(self, psi: Array) -> Array:
        """From (..., dof) to (..., cell, point)."""
        return psi[..., self.cell_dofs] @ self._basis.T

    def gradient(self, psi: Array) -> Array:
        """From (..., dof) to (..., cell, point, axis), in the frame of the Gauss points."""
        cells, axes, nodal = (
            self.cells(self.points.degree),
            range(self.points.domain.dimension),
            psi[..., self.cell_dofs],
        )
        slopes = (tensor_product([cells.slope[a] if a == b else cells.value for b in axes]) for a in axes)
        gradient = np.stack([nodal @ slope.T for slope in slopes], axis=-1)
        return np.einsum("cqab,...cqb->...cqa", cells.metric, gradient) if cells.metric.size else gradient

    def tested(self, values: Array) -> Array:
        """(dof,): this rank's part of ∫ values ψ for each basis function ψ. `values` is (cell, point)."""
        tested = (values * self.points.weights) @ self._basis
        return np.bincount(self.cell_dofs.ravel(), tested.ravel(), len(self.global_dofs)).astype(float)

    def testing(self, cells: NDArray[np.int64]) -> tuple[NDArray[np.int32], sparse.csr_array]:
        """The dofs of these cells, and `tested` as a matrix from the cells' Gauss points to those dofs."""
        dofs, rows = np.unique(self.cell_dofs[cells], return_inverse=True)
        entries = self.points.weights[cells][:, :, None] * self._basis
        rows, starts = np.broadcast_to(rows[:, None], entries.shape), np.arange(0, entries.size + 1, entries.shape[2])
        return dofs, sparse.csc_array((entries.ravel(), rows.ravel(), starts), (len(dofs), len(starts) - 1)).tocsr()

    def continuous(self, values: Array) -> Array:
        """(dof,): the L² projection of `values` (cell, point), with a lumped mass matrix. Collective."""
        return self.combined(self.tested(values), np.add) / self._lumped

    @cached_property
    def _lumped(self) -> Array:
        return self.combined(self.tested(np.ones(self.points.shape)), np.add)

    @cached_property
    def _basis(self) -> Array:
        """(Gauss point, dof) of a cell."""
        return tensor_product([self.cells(self.points.degree).value] * self.points.domain.dimension)

    def combined[T: np.generic](self, values: NDArray[T], operation: np.ufunc) -> NDArray[T]:
        """Reduce `values` (dof, ...) by `operation`, from 0, over the ranks that share each dof. Collective."""
        if self.comm.size == 1:
            return operation(values.dtype.type(0), values)  # type: ignore[no-any-return]
        offsets = shares(self.size, self.comm.size)
        sent = np.diff(np.searchsorted(self.global_dofs, offsets))
        received = np.array(self.comm.alltoall(sent.tolist()))
        dofs = exchange(self.comm, self.global_dofs, sent, received) - offsets[self.comm.rank]
        result = np.zeros((dofs.max(initial=-1) + 1, *values.shape[1:]), dtype=values.dtype)
        operation.at(result, dofs, exchange(self.comm, values, sent, received))
        return exchange(self.comm, result[dofs], received, sent)

    def matrices(self, count: int) -> list[sparse.csr_matrix]:
        """This rank's part of the stiffness and mass matrices, with `count` Gauss points per axis. Collective."""
        parts = stiffness_and_mass(self.points.potential_space, count, factors=self.step_scale)
        return self._renumbered(parts, self.points.cell_nodes)

    def low_order_matrices(self) -> list[sparse.csr_matrix]:
        """The same for Q¹ on the mesh whose vertices are the dofs. They are as good a preconditioner, and sparse."""
        if not len(self.cell_dofs):
            return [sparse.csr_matrix((0, 0))] * 2
        domain, degree = self.points.domain, self.points.degree
        dimension, nodes = domain.dimension, self.points.cell_nodes
        x = np.zeros((nodes.max() + 1, 3))
        x[nodes] = self.points.push_forward(tensor_points([lobatto_points(degree)] * dimension))
        grid = nodes.reshape(-1, *[degree + 1] * dimension)
        corners = (corner[::-1] for corner in product((slice(0, -1), slice(1, None)), repeat=dimension))
        cells = np.stack([grid[(slice(None), *corner)].ravel() for corner in corners], axis=1, dtype=np.int64)
        mesh = create_mesh(MPI.COMM_SELF, x[:, : domain.mesh.geometry.dim], cells, dimension)
        linear = GaussPoints(Domain(mesh, MPI.COMM_SELF), 1).potential_space
        theirs = np.zeros(len(x), dtype=np.int32)
        theirs[cells[mesh.topology.original_cell_index]] = linear.dofmap.list
        factors = (
            None if self.step_scale is None else self.step_scale[mesh.topology.original_cell_index // degree**dimension]
        )
        # On a box the vertex rule leaves the seven-point stencil. Elsewhere a vertex may have no area.
        return self._renumbered(stiffness_and_mass(linear, 2, bool(domain.box), factors), theirs[nodes])

    def _renumbered(self, parts: Iterable[sparse.csr_matrix], cell_nodes: NDArray[np.int32]) -> list[sparse.csr_matrix]:
        ours = np.zeros(cell_nodes.max(initial=-1) + 1, dtype=np.int32)
        ours[cell_nodes] = self.cell_dofs
        shape = (len(self.global_dofs),) * 2
        return [sparse.csr_matrix((m.data, (ours[m.row], ours[m.col])), shape) for m in (p.tocoo() for p in parts)]


def box_axes(points: GaussPoints) -> list[Axis]:
    box = points.domain.box
    assert box is not None
    return [Axis(cells, points.degree, periodic) for cells, periodic in zip(box.cells, box.periodic, strict=True)]


def create_space(points: GaussPoints) -> Space:
    """A box numbers its dofs along its axes, which also joins periodic sides. Other meshes keep DOLFINx's numbers."""
    if box := points.domain.box:
        axes = box_axes(points)
        numbers = np.zeros((points.shape[0], 1), dtype=np.int64)
        for axis, index in zip(axes, np.unravel_index(points.domain.cell_ids, box.cells), strict=True):
            numbers = numbers[:, :, None] * axis.node_count + axis.cell_nodes[index][:, None, :]
            numbers = numbers.reshape(len(index), prod(numbers.shape[1:]))
        size = prod(axis.node_count for axis in axes)
    else:
        index_map, nodes = points.potential_space.dofmap.index_map, points.cell_nodes
        numbers, size = index_map.local_to_global(nodes.ravel()).reshape(nodes.shape), index_map.size_global
    global_dofs, local = np.unique(numbers, return_inverse=True)
    return Space(points, np.ascontiguousarray(local.reshape(numbers.shape), dtype=np.int32), global_dofs, size)
