"""Some cells of a mesh as a mesh of their own, and the state carried there and back. All functions are collective."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Mask
from fenicsbary.domain.exchange import fetch
from fenicsbary.domain.mesh import Domain, coordinate_element, create_mesh
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.space import Space, create_space
from fenicsbary.forms.elements import lobatto_points, tensor_points
from fenicsbary.methods.spacetime.state import State, zero_state
from fenicsbary.runtime.ranks import shares


@dataclass(frozen=True, eq=False)
class Region:
    """A submesh. It is partitioned anew, so a cell may lie on another rank than in the whole mesh."""

    whole: Space
    mask: Mask  # (cell of `whole`,): whether it is in the region
    space: Space  # on the submesh
    parents: NDArray[np.int64]  # (cell of `space`,): its number in the whole

    def take[T: np.generic](self, rows: NDArray[T]) -> NDArray[T]:
        """From the rows of this rank's cells in `mask` to those of its cells in `space`."""
        return fetch(self.whole.comm, self._numbers, rows, self.parents)

    def give[T: np.generic](self, rows: NDArray[T]) -> NDArray[T]:
        """The inverse of `take`."""
        return fetch(self.whole.comm, self.parents, rows, self._numbers)

    def restrict(self, state: State) -> State:
        part = zero_state(replace(state.spacetime, space=self.space), state.flow.source.shape[1])
        arrays = state.read(np.flatnonzero(self.mask))
        part.write(np.arange(len(self.parents)), {name: self.take(rows) for name, rows in arrays.items()})
        return part

    def extend(self, part: State, state: State) -> None:
        """Write `part` into `state`.

        Outside the region, each dof of φ changes by as much as the nearest dof on the region's boundary, so that φ gets
        no jump there.
        """
        from scipy.spatial import cKDTree

        inside, outside = self._touched(self.mask), self._touched(~self.mask)
        boundary = inside & (self.whole.combined(outside.astype(np.int64), np.maximum) > 0)
        before, arrays = state.phi[boundary], part.read(np.arange(len(self.parents)))
        state.write(np.flatnonzero(self.mask), {name: self.give(rows) for name, rows in arrays.items()})
        x, change = (
            np.concatenate(self.whole.comm.allgather(rows))
            for rows in (self._x[boundary], state.phi[boundary] - before)
        )
        if len(x):
            # Sorted and without repeats, so that ties for the nearest dof are broken alike on any number of ranks.
            places, first = np.unique(x, axis=0, return_index=True)
            state.phi[~inside] += change[first[cKDTree(places).query(self._x[~inside])[1]]]

    @property
    def _numbers(self) -> NDArray[np.int64]:
        return self.whole.points.domain.cell_ids[self.mask]

    def _touched(self, cells: Mask) -> Mask:
        return np.bincount(self.whole.cell_dofs[cells].ravel(), minlength=len(self.whole.global_dofs)) > 0

    @cached_property
    def _x(self) -> Array:
        """The dofs' positions (dof, 3), rounded to a unit far below a cell's size, so that all ranks agree on them."""
        points, x = self.whole.points, np.zeros((len(self.whole.global_dofs), 3))
        nodes = tensor_points([lobatto_points(points.degree)] * points.domain.dimension)
        x[self.whole.cell_dofs] = points.push_forward(nodes)
        return np.rint(x * (1e3 * np.pi / points.spacing))


def create_region(whole: Space, mask: Mask) -> Region:
    """Its cells keep their order in the whole mesh, so their numbers do not depend on the rank count."""
    domain, comm = whole.points.domain, whole.comm
    geometry, run = domain.mesh.geometry, np.arange(*shares(domain.cell_count, comm.size)[comm.rank :][:2])
    numbers = run[fetch(comm, domain.cell_ids, mask, run)]
    local, rows = geometry.dofmaps[0][mask], geometry.index_map()
    cells = fetch(comm, domain.cell_ids[mask], rows.local_to_global(local.ravel()).reshape(local.shape), numbers)
    # DOLFINx leaves out the nodes that no cell names.
    nodes = geometry.x[: rows.size_local, : geometry.dim]
    part = Domain(create_mesh(comm, nodes, cells, domain.dimension, coordinate_element(domain.mesh).degree), comm)
    first = sum(comm.allgather(len(numbers))[: comm.rank])
    parents = fetch(comm, first + np.arange(len(numbers)), numbers, part.cell_ids)
    return Region(whole, mask, create_space(GaussPoints(part, whole.points.degree)), parents)
