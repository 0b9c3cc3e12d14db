"""Inputs that were Python objects, written as files so that config.toml can name them."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import dolfinx

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.domain.cells import Block, Shape, vtk_cell
from fenicsbary.domain.exchange import gather
from fenicsbary.domain.given import gather_mesh
from fenicsbary.formats.grid import Grid
from fenicsbary.formats.labels import is_xarray
from fenicsbary.formats.meshes import write_grid
from fenicsbary.formats.netcdf import read_slice, variable_of
from fenicsbary.formats.vtk import from_pyvista
from fenicsbary.problem.config import Config, DensityTable
from fenicsbary.problem.samples import Samples
from fenicsbary.results.folder import free_name, replaceable, writing
from fenicsbary.results.toml import input_files
from fenicsbary.runtime.ranks import on_root

# VTK's numbers for the cells of first and second order.
_VTK_TYPES = {
    "interval": (3, 21),
    "triangle": (5, 22),
    "quadrilateral": (9, 28),
    "tetrahedron": (10, 24),
    "hexahedron": (12, 29),
    "prism": (13, 32),
}

log = logging.getLogger("fenicsbary")


def with_objects_as_files(config: Config, data: Data, stage: Path, directory: Path) -> Config:
    """Write them in `stage`. The config that comes back names them as they will stand in `directory`. Collective."""
    points, mesh = data.points, config.domain.mesh
    comm, is_distributed = points.comm, isinstance(mesh, dolfinx.mesh.Mesh)

    ours = cache(lambda: replaceable(directory, input_files(config)))

    def written(name: str, write: Callable[[Path], object]) -> Path:
        def work() -> str:
            with writing(directory):
                write(stage / (free := free_name(directory, name, ours())))
            return free

        return directory / str(comm.bcast(on_root(comm, work)))

    def as_file(table: DensityTable, stem: str, values: Array) -> DensityTable:
        if table.data is None:
            return table
        if isinstance(array := table.data, np.ndarray) and not is_distributed:
            return replace(table, data=None, file=written(f"{stem}.npy", lambda path: np.save(path, array)))
        if is_xarray(table.data):

            def write_labelled(path: Path) -> None:
                own, labels = read_slice(stem, *variable_of(stem, table.data))
                path.write_bytes(labels.netcdf(own, "density"))

            return replace(table, data=None, file=written(f"{stem}.nc", write_labelled))
        if isinstance(table.data, Samples):
            rows: Array | None = np.column_stack([table.data.points, table.data.weights])
        else:  # Whatever else it was, point masses at the Gauss points give the same values again.
            axes = points.domain.dimension if points.domain.box else 3
            rows = gather(comm, np.dstack([points.x[..., :axes], values * points.weights]), points.domain.cell_ids)
            rows = rows if rows is None else rows[rows[..., -1] > 0]

        def write(path: Path) -> None:
            assert rows is not None
            header = ",".join([*"xyz"[: rows.shape[1] - 1], "weight"])
            np.savetxt(path, rows, "%.17g", ",", header=header, comments="")

        return replace(table, data=None, field=None, file=written(f"{stem}.csv", write))

    def as_files(kind: str, tables: tuple[DensityTable, ...], values: Array | None) -> tuple[DensityTable, ...]:
        pairs = enumerate(zip(tables, () if values is None else values), 1)
        return tuple(as_file(table, f"{kind}_{number}", own) for number, (table, own) in pairs)

    domain = config.domain
    if mesh is not None:
        gathered = gather_mesh(mesh, comm) if isinstance(mesh, dolfinx.mesh.Mesh) else None
        file = written(
            "domain.vtu", lambda path: write_grid(path, _grid(*gathered) if gathered else from_pyvista(mesh))
        )
        domain = replace(domain, mesh=None, file=file)
    density, target = as_files("density", config.density, data.initial), as_files("target", config.target, data.target)
    return replace(config, domain=domain, density=density, target=target)


def _grid(vertices: Array, block: Block) -> Grid:
    shape = block.shape
    assert isinstance(shape, Shape)
    if shape.degree > 2:
        log.warning(f"domain.vtu holds the mesh of degree {shape.degree} with straight cells: a rerun will differ.")
    wanted = vtk_cell(shape.name, len(shape.nodes) if shape.degree == 2 else len(shape.corners))
    order = np.linalg.norm(wanted.nodes[:, None] - shape.nodes, axis=-1).argmin(axis=1)
    kind = _VTK_TYPES[shape.name][wanted.degree - 1]
    return Grid(vertices, np.full(len(block), kind), np.full(len(block), len(order)), block.nodes[:, order].ravel())
