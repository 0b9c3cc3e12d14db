"""Finding a density's array on the vertices or cells of the user's mesh."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
import dolfinx

from fenicsbary.arrays import Array
from fenicsbary.domain import given
from fenicsbary.domain.exchange import gather
from fenicsbary.domain.source import MeshSource
from fenicsbary.errors import InputError
from fenicsbary.formats.arrays import read_array
from fenicsbary.formats.checks import choose, within_memory
from fenicsbary.formats.grid import Grid
from fenicsbary.formats.meshes import read_grid, suffix
from fenicsbary.problem.config import DensityTable
from fenicsbary.runtime.ranks import agreeing, on_root

log = logging.getLogger("fenicsbary")

_NUMPY = (".npy", ".npz")
_AMBIGUOUS = "%s is taken to be on the vertices, which are as many as the cells."


@dataclass(frozen=True, eq=False)
class MeshArray:
    values: Array  # one for each of the user's vertices, or for each cell
    on_cells: bool
    # The cells that the user's array covered, if it left out those of lower dimension.
    covered: NDArray[np.bool_] | None = None


def density_label(table: DensityTable) -> str:
    return f'{table.file}: density "{table.name}"' if table.file else f'Density "{table.name}"'


def find_array(source: MeshSource, table: DensityTable) -> MeshArray | None:
    """The array, on rank 0. Collective."""
    if isinstance(mesh := source.table.mesh, dolfinx.mesh.Mesh):
        return _distributed(mesh, source.comm, table)
    grid = source.user.grid if source.user else None
    return on_root(source.comm, lambda: _on_grid(grid, source.table.file, source.label, table) if grid else None)


def _on_grid(grid: Grid, file: Path | None, mesh_label: str, table: DensityTable) -> MeshArray:
    label, on_cells = density_label(table), None
    if table.data is not None:
        data = table.data
    elif table.file and suffix(table.file) in _NUMPY:
        data = read_array(table.file, table.field)
    else:
        holder = read_grid(table.file) if table.file and table.file != file else grid
        data, on_cells = _field(label, table.file or mesh_label, holder, grid, table.field)
    values, top = _flat(label, data), grid.dimensions == grid.dimensions.max()
    if len(values) == len(grid.vertices) and not on_cells:
        if on_cells is None and len(values) == len(top):
            log.warning(_AMBIGUOUS, label)
        return MeshArray(values, on_cells=False)
    if on_cells is not False and len(values) in (len(top), top.sum()):
        if len(values) == len(top):
            return MeshArray(values, on_cells=True)
        padded = np.zeros(len(top))
        padded[top] = values
        return MeshArray(padded, on_cells=True, covered=top)
    raise InputError(
        f"{label} has {len(values)} values, but the mesh has {len(grid.vertices)} vertices and {top.sum()} cells.\n"
        "  Give one value for each vertex, or one for each cell."
    )


def _distributed(mesh: dolfinx.mesh.Mesh, comm: MPI.Intracomm, table: DensityTable) -> MeshArray | None:
    label = density_label(table)
    with agreeing(comm):
        if table.data is None and (table.file is None or suffix(table.file) not in _NUMPY):
            raise InputError(f"{label}: a DOLFINx mesh holds no named arrays.\n  Give a Function or an array.")
        values = _flat(label, read_array(table.file, table.field) if table.data is None and table.file else table.data)
    nodes, cells = mesh.geometry.index_map(), mesh.topology.index_map(mesh.topology.dim)
    fit_nodes = comm.allreduce(len(values) == len(mesh.geometry.x), MPI.LAND)
    fit_cells = comm.allreduce(len(values) in (cells.size_local, cells.size_local + cells.num_ghosts), MPI.LAND)
    if fit_nodes and fit_cells:
        log.warning(_AMBIGUOUS, label)
    if fit_nodes or fit_cells:
        numbers = given.node_numbers(mesh) if fit_nodes else given.cell_numbers(mesh, comm)
        owned = (nodes if fit_nodes else cells).size_local
        whole = gather(comm, values[:owned], numbers[:owned])
        return None if whole is None else MeshArray(whole, on_cells=not fit_nodes)
    raise InputError(
        f"{label} has {comm.bcast(len(values))} values, which fit neither the mesh's nodes nor its cells.\n"
        "  On each rank, give one value for each row of mesh.geometry.x, or one for each cell of that rank."
    )


def _field(label: str, place: object, holder: Grid, grid: Grid, field: str | None) -> tuple[Array, bool]:
    """An array of `holder`, which must be the domain's mesh or have none; and whether it is on the cells."""
    fields = {**holder.cell_fields, **holder.vertex_fields}
    on_cells = field not in holder.vertex_fields if field else not holder.vertex_fields
    if len(holder.vertices) and holder is not grid and not _is_same_mesh(holder, grid, on_cells and bool(fields)):
        raise InputError(
            f"{label} is on another mesh than the domain: its {len(holder.vertices)} vertices and their cells are not "
            f"the domain's {len(grid.vertices)} in the same order.\n"
            "  Save the array on the domain's own mesh, or make this file the domain."
        )
    if holder.structure and grid.structure and holder.structure != grid.structure:
        log.warning(f"{label} belongs to {holder.structure}, but the domain is {grid.structure}.")
    values = fields[choose(place, fields, field)]
    top = holder.dimensions == holder.dimensions.max(initial=0)
    if np.ma.isMaskedArray(values) and values.ndim == 1:
        needed = top if on_cells else np.isin(np.arange(len(values)), holder.top().nodes)
        if gaps := np.ma.count_masked(values[needed]):
            log.warning(f"{label} has no value at {gaps} of the {'cells' if on_cells else 'vertices'}, and is 0 there.")
        values = np.pad(np.ma.filled(values, 0), (0, 0 if on_cells else max(len(grid.vertices) - len(values), 0)))
    return values[top] if on_cells and not np.array_equal(holder.dimensions, grid.dimensions) else values, on_cells


def _is_same_mesh(one: Grid, other: Grid, on_cells: bool) -> bool:
    """Whether arrays on one fit the other: they have the same cells, wherever their vertices lie.

    For values on vertices, it is also enough that the vertices agree to single precision.
    """
    if one.vertices.shape != other.vertices.shape:
        return False
    one, other = one.top(), other.top()
    return np.array_equal(one.nodes, other.nodes) or (
        np.allclose(one.vertices, other.vertices, rtol=0, atol=1e-5 * np.abs(other.vertices).max())
        and (
            not on_cells
            or np.array_equal(np.add.reduceat(one.nodes, one.starts), np.add.reduceat(other.nodes, other.starts))
        )
    )


def _flat(label: str, data: object) -> Array:
    try:
        values = np.ma.filled(data, 0) if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biuf" or values.ndim == 0 or values.size != len(values):
        raise InputError(
            f"{label} is an array of {values.dtype} with shape {values.shape}.\n"
            "  On a mesh, give one real number for each vertex, or one for each cell."
        )
    with within_memory(label):
        return values.astype(np.float64).ravel()
