"""DOLFINx meshes given by the user. They are only read."""

import numpy as np
from mpi4py import MPI
import dolfinx

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.cells import Block, Shape, ring_cell
from fenicsbary.domain.exchange import fetch, gather
from fenicsbary.domain.mesh import coordinate_element
from fenicsbary.errors import InputError
from fenicsbary.runtime.ranks import agreeing


def require_same_ranks(mesh: dolfinx.mesh.Mesh, comm: MPI.Intracomm, label: str) -> None:
    with agreeing(comm):
        if comm.Compare(mesh.comm) == MPI.UNEQUAL:
            raise InputError(
                f"{label} lives on {mesh.comm.size} ranks, which are not the {comm.size} of this run.\n"
                "  Pass comm=mesh.comm."
            )


def owned_cell_count(mesh: dolfinx.mesh.Mesh) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def cell_numbers(mesh: dolfinx.mesh.Mesh, comm: MPI.Intracomm) -> Indices:
    """Numbers from 0 for this rank's cells, ghosts included: those of the mesh's input, if it has any. Collective."""
    cells = mesh.topology.index_map(mesh.topology.dim)
    current = np.hstack([np.arange(*cells.local_range), cells.ghosts]).astype(np.int64)
    original = original_numbers(mesh, comm)
    return current if original is None else fetch(comm, current[: cells.size_local], original, current)


def original_numbers(mesh: dolfinx.mesh.Mesh, comm: MPI.Intracomm) -> Indices | None:
    """For the owned cells. A submesh has none. Collective."""
    count = owned_cell_count(mesh)
    try:
        numbers = np.array(mesh.topology.original_cell_index[:count], dtype=np.int64)
    except RuntimeError:
        numbers = np.empty(0, dtype=np.int64)
    whole = len(numbers) == count and bool((numbers < mesh.topology.index_map(mesh.topology.dim).size_global).all())
    return numbers if comm.allreduce(whole, MPI.LAND) else None


def node_numbers(mesh: dolfinx.mesh.Mesh) -> Indices:
    """Numbers from 0 for the rows of `geometry.x`."""
    nodes = mesh.geometry.index_map()
    return np.hstack([np.arange(*nodes.local_range), nodes.ghosts]).astype(np.int64)


def cell_shape(mesh: dolfinx.mesh.Mesh) -> Shape:
    element = coordinate_element(mesh)
    return Shape(mesh.topology.cell_name(), np.asarray(element.points, dtype=np.float64), element.degree)


def gather_mesh(mesh: dolfinx.mesh.Mesh, comm: MPI.Intracomm) -> tuple[Array, Block] | None:
    """The nodes and cells, on rank 0. Collective."""
    require_same_ranks(mesh, comm, "The DOLFINx mesh")
    if mesh.topology.cell_name() in ("point", "pyramid") or not comm.allreduce(owned_cell_count(mesh)):
        raise InputError("The DOLFINx mesh has no cells that can be used.\n  Points and pyramids are not supported.")
    numbers, owned, count = node_numbers(mesh), mesh.geometry.index_map().size_local, owned_cell_count(mesh)
    vertices = gather(comm, mesh.geometry.x[:owned].astype(np.float64), numbers[:owned])
    nodes = gather(comm, numbers[mesh.geometry.dofmaps[0][:count]], cell_numbers(mesh, comm)[:count])
    if vertices is None or nodes is None:
        return None
    shape = cell_shape(mesh)
    if (shape.name, shape.degree) == ("quadrilateral", 1):
        return vertices, Block(ring_cell(4), nodes[:, [0, 1, 3, 2]], np.arange(len(nodes)))
    return vertices, Block(shape, nodes, np.arange(len(nodes)))
