"""Spacetime as a real DOLFINx mesh, which exists over flat domains of one and two dimensions."""

import numpy as np
from numpy.typing import NDArray
import dolfinx

from fenicsbary.arrays import Array
from fenicsbary.domain.mesh import CELL_NAMES, coordinate_element, create_mesh
from fenicsbary.forms.elements import potential_element, tensor_order
from fenicsbary.methods.spacetime.tensor_product import Spacetime


def can_extrude(spacetime: Spacetime) -> bool:
    domain = spacetime.space.points.domain
    return (
        domain.mesh.geometry.dim == domain.dimension < 3
        and coordinate_element(domain.mesh).degree == 1
        and not (domain.box and any(domain.box.periodic))
        and spacetime.time.degree == spacetime.space.points.degree
    )


class Extruded:
    """The space mesh times the time axis.

    Each rank keeps the spacetime cells over its own space cells, so values move between the meshes without messages.
    """

    def __init__(self, spacetime: Spacetime) -> None:
        self.spacetime, points, layers = spacetime, spacetime.space.points, spacetime.time.cells
        geometry, dimension, comm = points.domain.mesh.geometry, points.domain.dimension, points.comm
        index_map, corners = geometry.index_map(), geometry.dofmaps[0]
        nodes = np.empty((index_map.size_local, layers + 1, dimension + 1))
        nodes[..., :-1] = geometry.x[: index_map.size_local, None, :dimension]
        nodes[..., -1] = np.linspace(0, 1, layers + 1)
        below = index_map.local_to_global(corners.ravel()).reshape(corners.shape)[:, None] * (layers + 1)
        below = (below + np.arange(layers)[:, None]).reshape(-1, corners.shape[1])
        cells = np.hstack([below, below + 1])
        self.mesh = create_mesh(comm, nodes.reshape(-1, dimension + 1), cells, dimension + 1, partition=False)
        self._cell, self._layer = np.divmod(
            self.mesh.topology.original_cell_index - (comm.exscan(len(cells)) or 0), layers
        )
        self._name, self._degree = CELL_NAMES[dimension + 1], points.degree

    def potentials(self, shape: tuple[int, ...] | None = None) -> dolfinx.fem.FunctionSpace:
        return dolfinx.fem.functionspace(self.mesh, potential_element(self._name, self._degree, shape))

    def assign(self, density: dolfinx.fem.Function, values: Array) -> None:
        """`values` is (cell, *shape, point, time); a time axis of length 1 stands for all times."""
        space, time = density.function_space, self.spacetime.time
        values = np.broadcast_to(values, (*values.shape[:-1], time.point_count))
        size = space.dofmap.index_map_bs
        values = values.reshape(len(values), size, values.shape[-2], time.cells, time.degree)[
            self._cell, :, :, self._layer
        ]
        dofs = space.dofmap.list[:, tensor_order(space.ufl_element())]
        density.x.array.reshape(-1, size)[dofs] = values.reshape(len(dofs), size, dofs.shape[1]).mT

    def dofs(self, potentials: dolfinx.fem.FunctionSpace) -> NDArray[np.int32]:
        """(space dof, node of the time axis): the index of that dof in `potentials`."""
        space, time = self.spacetime.space, self.spacetime.time
        theirs = potentials.dofmap.list[:, tensor_order(potentials.ufl_element())]
        table = np.zeros((len(space.global_dofs), time.node_count), dtype=np.int32)
        places = space.cell_dofs[self._cell][:, :, None], time.cell_nodes[self._layer][:, None, :]
        table[places] = theirs.reshape(len(theirs), space.cell_dofs.shape[1], time.degree + 1)
        return table
