"""How solution.h5 holds a mesh and the fields on it. All functions are collective."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.domain.mesh import Box
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.shapes import Pixels
from fenicsbary.domain.subcells import pixel_corners, pixel_vertices, subcells
from fenicsbary.results.root_writer import RootWriter, pieces
from fenicsbary.runtime.ranks import allreduce

# With more pixels than this, paths are kept in single precision, and a volume as an image with no mesh. A plane keeps
# its mesh, since VTK's reader cannot take both cell and vertex data on a flat image.
LARGE = 2**16
_BLOCK = 32


@dataclass(frozen=True)
class Layout:
    writer: RootWriter
    points: GaussPoints
    is_large: bool = False
    image: Box | None = None

    def field(self, name: str, rows: NDArray[Any], is_exact: bool = False) -> None:
        """A dataset that solution.xdmf may name, from this rank's rows (Gauss point, ...)."""
        writer, kind = self.writer, rows.dtype
        if self.is_large and not is_exact:
            largest = allreduce(self.points.comm, max(rows.max(initial=0), -rows.min(initial=0)), MPI.MAX)
            kind = np.dtype(np.float32) if largest == 0 or 1e-25 < largest < 1e35 else kind
        parts = (piece.astype(kind, copy=False) for piece in pieces(rows))
        if not self.image:
            writer.datasets(self.points.count, ({name: part} for part in parts))
        elif (found := list(writer.gathered(parts))) and writer.is_writing:
            _write_image(writer.file, name, np.concatenate(found).reshape(*self.image.cells, *rows.shape[1:]))


def _write_image(file: Any, name: str, solid: NDArray[Any]) -> None:
    """With x fastest, and in blocks of which the empty ones take no room."""
    image = solid.swapaxes(0, 2)
    block = (*(-(-n // -(-n // _BLOCK)) for n in image.shape[:3]), *image.shape[3:])
    dataset = file.create_dataset(name, image.shape, image.dtype, chunks=block, fillvalue=0)
    dataset.attrs["image"] = True
    for where in dataset.iter_chunks():
        if (part := image[where]).any():
            dataset[where] = part


def write_mesh(writer: RootWriter, points: GaussPoints) -> Layout:
    domain, box, is_large = points.domain, points.domain.box, False
    if isinstance(domain, Pixels) and box:
        count, is_large = int(np.prod(np.add(box.cells, 1))), box.cell_count > LARGE
        if is_large and len(box.cells) == 3:
            return Layout(writer, points, is_large, box)
        writer.whole("mesh/vertices", pixel_vertices(box, np.arange(count * writer.is_writing)))
        writer.dataset("mesh/cells", pixel_corners(box, domain.cell_ids))
    else:
        mesh, dofs = subcells(points), points.potential_space.dofmap.index_map
        numbers = np.concatenate([np.arange(*dofs.local_range), dofs.ghosts]).astype(np.int64)
        writer.dataset("mesh/vertices", mesh.vertices[: dofs.size_local])
        writer.datasets(points.count, ({"mesh/cells": numbers[cells]} for cells in pieces(mesh.cells)))
    writer.dataset("mesh/cell_ids", domain.cell_ids)
    if not is_large:
        writer.dataset("points", points.x.reshape(-1, 3))
        writer.dataset("weights", points.weights.ravel())
    return Layout(writer, points, is_large)
