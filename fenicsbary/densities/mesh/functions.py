"""DOLFINx Functions as densities on a mesh."""

import basix
import numpy as np
from mpi4py import MPI
import dolfinx

from fenicsbary.arrays import Array
from fenicsbary.domain import given
from fenicsbary.domain.cells import tensor_cell
from fenicsbary.domain.exchange import fetch
from fenicsbary.domain.mesh import coordinate_element
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.source import MeshSource
from fenicsbary.domain.splitting import refined
from fenicsbary.errors import InputError


def cell_dofs(function: dolfinx.fem.Function, label: str) -> Array:
    """(owned cell, dof) of a real, scalar Lagrange function."""
    element = function.function_space.ufl_element()
    if (
        element.reference_value_shape != ()
        or element.element_family != basix.ElementFamily.P
        or function.function_space.element.needs_dof_transformations
        or np.iscomplexobj(function.x.array)
    ):
        raise InputError(
            f"{label} is not a real, scalar Lagrange function.\n"
            '  Interpolate it into a space such as functionspace(mesh, ("Lagrange", 1)).'
        )
    space = function.function_space
    return np.asarray(function.x.array[space.dofmap.list[: given.owned_cell_count(space.mesh)]], dtype=np.float64)


def evaluate(source: MeshSource, points: GaussPoints, function: dolfinx.fem.Function, dofs: Array, label: str) -> Array:
    """(cell, point). The function's mesh has the domain's cells, or those that they were split from. Collective."""
    mesh, comm = function.function_space.mesh, source.comm
    given.require_same_ranks(mesh, comm, label)
    shape, count = given.cell_shape(mesh), given.owned_cell_count(mesh)
    per_parent, rest = divmod(source.cell_count, max(comm.allreduce(count), 1))
    refine = source.table.refine if per_parent > 1 else 0
    split = per_parent > 2 ** (source.dimension * refine)

    def at(reference: Array, element: basix.finite_element.FiniteElement, coefficients: Array) -> Array:
        """From the parents' coefficients (parent, dof) to values (cell, point) at `reference`."""
        in_parent = shape.place(refined(reference, refine), split).reshape(-1, source.dimension)
        table = np.asarray(element.tabulate(0, in_parent.astype(element.dtype)))[0, ..., 0]
        values = (coefficients @ table.T).reshape(count * per_parent, len(reference))
        numbers = given.cell_numbers(mesh, comm)[:count, None] * per_parent + np.arange(per_parent)
        return fetch(comm, numbers.ravel(), values, points.domain.cell_ids)

    children = (len(shape.corners) if split else 1) * 2 ** (source.dimension * refine)
    if (shape.dimension, per_parent, rest) == (source.dimension, children, 0):
        corners = tensor_cell(source.dimension, 1).nodes
        geometry = coordinate_element(mesh)
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][:count]]
        theirs = np.stack([at(corners, geometry, nodes[..., axis]) for axis in range(3)], axis=-1)
        ours = points.push_forward(corners)
        tolerance = 1e-2 * np.ptp(ours, axis=1).max(axis=1)[:, None, None]
        # The user's own mesh is not scaled; that of an earlier result is.
        for scale in (1, source.table.scale):
            if comm.allreduce(bool((np.abs(scale * theirs - ours) <= tolerance).all()), MPI.LAND):
                return at(points.reference, function.function_space.element.basix_element, dofs)
    raise InputError(
        f"{label} is a function on another mesh than the domain.\n"
        "  Make its mesh the domain, or carry it over with Function.interpolate_nonmatching."
    )
