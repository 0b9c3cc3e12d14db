"""The way back from the Gauss points to the vertices or cells of the user's mesh."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
import dolfinx

from fenicsbary.arrays import Array
from fenicsbary.densities.mesh.fit import Fit
from fenicsbary.domain import given
from fenicsbary.domain.exchange import scatter
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.source import MeshSource
from fenicsbary.formats.meshes import MESH_SUFFIXES, map_name, suffix, write_grid
from fenicsbary.runtime.ranks import on_root

log = logging.getLogger("fenicsbary")


@dataclass(frozen=True, eq=False)
class MeshNative:
    source: MeshSource
    points: GaussPoints
    on_cells: bool
    covered: NDArray[np.bool_] | None  # on rank 0: the cells that the inputs covered, if not all
    cap: float = np.inf
    smooths: bool = False  # take hat-weighted means, for a gradient: they are the adjoint of sampling an input
    files: tuple[Path, ...] = ()  # of the inputs

    def array(self, values: Array) -> Array:
        return self._as_given(self._means(values))

    def derivatives(self, gradient: Array) -> Array:
        return self._as_given(self.fit.derivatives(gradient, self.on_cells))

    def _as_given(self, whole: Array | None) -> Array:
        comm = self.source.comm
        if isinstance(mesh := self.source.table.mesh, dolfinx.mesh.Mesh):
            return scatter(comm, whole, given.cell_numbers(mesh, comm) if self.on_cells else given.node_numbers(mesh))
        return np.asarray(comm.bcast(whole if whole is None or self.covered is None else whole[self.covered]))

    def write(self, values: Array, directory: Path) -> list[str]:
        if not (wanted := self._names()):
            return []
        whole, user = self._means(values), self.source.user

        def work() -> list[str]:
            if whole is None or user is None or user.grid is None:
                return []
            fields, names = {"barycenter": whole}, []
            grid = replace(
                user.grid, vertex_fields={} if self.on_cells else fields, cell_fields=fields if self.on_cells else {}
            )
            for name, has_mesh in wanted.items():
                names += write_grid(directory / name, grid if has_mesh else replace(grid, nodes=grid.nodes[:0]))
            return names

        return list(self.source.comm.bcast(on_root(self.source.comm, work)))

    def _names(self) -> dict[str, bool]:
        """The files to write, and whether each holds the mesh too. Files of values alone go back as such."""
        file = self.source.table.file if self.source.table.mesh is None else None
        maps = {name: False for path in self.files if path != file and (name := map_name(path))}
        kind = file and (suffix(file) if suffix(file) in MESH_SUFFIXES else ".surf")
        if not kind or (maps and kind in (".gii", ".surf")):
            return maps
        if kind in (".obj", ".off", ".stl") or (self.on_cells and kind in (".gii", ".surf")):
            kind = ".vtu" if self.source.dimension == 1 else ".ply"
            log.info(f"The domain's format holds no such array, so the barycenter is in barycenter{kind}.")
        return maps | {f"barycenter{'.curv' if kind == '.surf' else kind}": True}

    def _means(self, values: Array) -> Array | None:
        on_vertices = self.fit.means if self.smooths else self.fit.on_vertices
        return self.fit.on_cells(values) if self.on_cells else on_vertices(values)

    @cached_property
    def fit(self) -> Fit:
        return Fit(self.source, self.points, self.cap)
