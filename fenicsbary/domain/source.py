"""A domain from a mesh file, a PyVista mesh or a DOLFINx mesh."""

import logging
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
import dolfinx

from fenicsbary.arrays import Array
from fenicsbary.domain import given
from fenicsbary.domain.blocks import blocks_of
from fenicsbary.domain.cells import Block
from fenicsbary.domain.cleaning import CleanMesh, clean, position
from fenicsbary.domain.mesh import CELL_NAMES, Domain, create_mesh, geometry_element
from fenicsbary.domain.pinches import separate
from fenicsbary.domain.splitting import Splitting
from fenicsbary.errors import InputError
from fenicsbary.formats.checks import within_memory
from fenicsbary.formats.grid import Grid
from fenicsbary.formats.meshes import read_grid
from fenicsbary.formats.vtk import from_pyvista
from fenicsbary.forms.elements import gauss_rule, tensor_points
from fenicsbary.problem.config import DomainTable
from fenicsbary.runtime.ranks import on_root
from fenicsbary.runtime.reuse import reusable

log = logging.getLogger("fenicsbary")

MAX_CELLS = 2**31 - 1


@dataclass(frozen=True, eq=False)
class UserMesh:
    """What rank 0 keeps of the user's mesh: enough to carry arrays from it and back."""

    grid: Grid | None  # None for a DOLFINx mesh
    vertices: Array
    cell_count: int
    welded: NDArray[np.int64]
    corners: list[NDArray[np.int64]]  # (cell, corner) for each block: the topology
    splitting: Splitting


@dataclass(frozen=True, eq=False)
class MeshSource:
    """A mesh that is read and checked, but not yet split, refined or distributed."""

    table: DomainTable
    comm: MPI.Intracomm
    dimension: int
    cell_count: int  # of the domain
    degree: int  # of its geometry
    gdim: int
    is_split: bool
    altered: bool  # cells were split, dropped or separated
    user: UserMesh | None  # on rank 0

    @property
    def label(self) -> str:
        return _label(self.table)

    def build(self) -> Domain:
        """Collective."""
        if isinstance(mesh := self.table.mesh, dolfinx.mesh.Mesh) and self._serves_as_it_is(mesh):
            return Domain(mesh, self.comm)
        nodes = np.empty((0, self.gdim))
        cells = np.empty((0, (self.degree + 1) ** self.dimension), dtype=np.int64)
        if user := self.user:
            cells = user.splitting.number_nodes(user.corners)
            nodes = np.empty((cells.max() + 1, self.gdim))
            for axis in range(self.gdim):
                nodes[cells, axis] = user.splitting.interpolate(user.vertices[user.welded, axis]) * self.table.scale
        return Domain(create_mesh(self.comm, nodes, cells, self.dimension, self.degree), self.comm)

    def _serves_as_it_is(self, mesh: dolfinx.mesh.Mesh) -> bool:
        return (
            (self.altered, self.table.scale, self.table.refine) == (False, 1, 0)
            and mesh.geometry.x.dtype == np.float64
            and self.comm.Compare(mesh.comm) != MPI.SIMILAR
            and not self.comm.allreduce(mesh.topology.index_map(self.dimension).num_ghosts)
            and given.original_numbers(mesh, self.comm) is not None
        )


@reusable
def open_mesh(table: DomainTable, comm: MPI.Intracomm) -> MeshSource:
    """Read, clean and check `table.mesh` or `table.file`. Collective."""
    gathered = given.gather_mesh(table.mesh, comm) if isinstance(table.mesh, dolfinx.mesh.Mesh) else None
    read = within_memory(_label(table))(_open)
    user, altered = on_root(comm, lambda: read(table, gathered)) or (None, False)
    facts = None
    if user:
        splitting = user.splitting
        facts = splitting.dimension, splitting.cell_count, splitting.degree, _gdim(user), splitting.split, altered
    dimension, cell_count, degree, gdim, is_split, altered = comm.bcast(facts)
    return MeshSource(table, comm, dimension, cell_count, degree, gdim, is_split, altered, user)


def _label(table: DomainTable) -> str:
    return str(table.file) if table.mesh is None else "The mesh"


def _open(table: DomainTable, gathered: tuple[Array, Block] | None) -> tuple[UserMesh, bool]:
    label, grid = _label(table), None
    if gathered:
        # A DOLFINx mesh has an explicit topology, so coinciding nodes are a slit that the user meant.
        mesh, cell_count = clean(label, gathered[0], [gathered[1]], weld=False), len(gathered[1])
    else:
        held = read_grid(table.file) if table.mesh is None and table.file else table.mesh
        grid = held if isinstance(held, Grid) else from_pyvista(held)
        mesh, cell_count = clean(label, grid.vertices, blocks_of(grid, label)), len(grid.types)
    coarse = Splitting(mesh.blocks, 0)
    if coarse.cell_count * 2 ** min(coarse.dimension * table.refine, 64) > MAX_CELLS:
        raise InputError(
            f"{label}: domain.refine = {table.refine} would make more than {MAX_CELLS} cells.\n"
            f"  Lower it: each step multiplies the {coarse.cell_count} cells by {2**coarse.dimension}."
        )
    _require_unfolded(label, mesh)
    if coarse.dimension == 1 and grid:
        log.info("%s holds only lines, so the domain is a curve.", label)
    if coarse.split:
        cells = sum(map(len, mesh.blocks))
        log.info("%s: split %d cells into %d %s cells.", label, cells, coarse.cell_count, CELL_NAMES[coarse.dimension])
    corners, pinches = separate(mesh.blocks, mesh.welded)
    if len(pinches):
        first = position(mesh.vertices[pinches[0]])
        log.info("%s: parts merely touch at %d vertices, such as %s. No mass passes there.", label, len(pinches), first)
    user = UserMesh(grid, mesh.vertices, cell_count, mesh.welded, corners, Splitting(mesh.blocks, table.refine))
    return user, coarse.split or coarse.cell_count != cell_count or len(pinches) > 0


def _gdim(user: UserMesh) -> int:
    """Trailing coordinates that are zero to round-off are left out."""
    extent = np.max([[np.abs(x[b.nodes]).max() for x in user.vertices.T] for b in user.splitting.blocks], axis=0)
    return max(user.splitting.dimension, int(np.flatnonzero(extent > 1e-14 * extent.max())[-1]) + 1)


def _require_unfolded(label: str, mesh: CleanMesh) -> None:
    """Refuse cells that turn inside out between their Gauss points. Straight simplices and convex polygons cannot."""
    for block in mesh.blocks:
        if block.shape.degree == 1 and block.shape.name not in ("hexahedron", "prism"):
            continue
        splitting = Splitting([block], 0)
        d = splitting.dimension
        element = geometry_element(d, splitting.degree, d).basix_element
        slopes = np.asarray(element.tabulate(1, tensor_points([gauss_rule(2)[0]] * d)))[1:, ..., 0]
        x = np.stack([splitting.interpolate(axis) for axis in mesh.vertices.T], axis=-1)
        spokes = x - x[:, :1]
        spokes /= np.abs(spokes).max(axis=(1, 2), keepdims=True)
        mean = slopes.mean(axis=1) @ spokes
        turns = [np.linalg.det(slope @ spokes @ mean.mT) for slope in slopes.swapaxes(0, 1)]
        if (folded := np.min(turns, axis=0) <= 0).any():
            raise InputError(
                f"{label}: the {block.shape.name} at {position(x[folded][0].mean(axis=0))} folds over itself.\n"
                "  Check the order of its nodes, or untangle the mesh in the program that made it."
            )
