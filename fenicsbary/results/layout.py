"""How solution.h5 holds a mesh and the fields on it. All functions are collective."""

from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numba
import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from fenicsbary.domain.exchange import window
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.shapes import Pixels
from fenicsbary.domain.subcells import pixel_corners, pixel_vertices, subcells
from fenicsbary.kernels.blocks import transposed_block
from fenicsbary.kernels.jit import specialise
from fenicsbary.results.root_writer import RootWriter, pieces
from fenicsbary.runtime.ranks import allreduce, shares
from fenicsbary.runtime.threads import ThreadPool

# With more pixels than this, paths are kept in single precision, and a volume as an image with no mesh. A plane keeps
# its mesh, since VTK's reader cannot take both cell and vertex data on a flat image.
LARGE = 2**16
# An image is stored in blocks of this side. They are thinner along x where that gives more ranks some to make.
_BLOCK, _THINNEST = 32, 8
# So many blocks make one message: their corners, and their values.
_BATCH = 32
_Blocks = tuple[list[tuple[int, ...]], NDArray[Any]]


@dataclass(frozen=True)
class Layout:
    writer: RootWriter
    points: GaussPoints
    pool: ThreadPool
    is_large: bool = False
    image: Box | None = None

    def field(self, name: str, rows: NDArray[Any], is_exact: bool = False) -> None:
        """A dataset that solution.xdmf may name, from this rank's rows (Gauss point, ...)."""
        may_round = self.is_large and not is_exact
        if self.image:
            return _write_image(self, name, rows, self.image.cells, may_round)
        if may_round and _fits_single(self.points.comm, max(rows.max(initial=0), -rows.min(initial=0))):
            return self.writer.dataset(name, rows, np.float32)
        return self.writer.dataset(name, rows)

    def on_vertices(self, name: str, rows: NDArray[Any]) -> None:
        """The same from rows (vertex, ...), of which the ranks hold runs in turn."""
        if self.image:
            return _write_image(self, name, rows, tuple(n + 1 for n in self.image.cells), False)
        return self.writer.dataset(name, rows)


def _fits_single(comm: MPI.Intracomm, largest: float) -> bool:
    largest = float(allreduce(comm, largest, MPI.MAX))
    return largest == 0 or 1e-25 < largest < 1e35


def _write_image(layout: Layout, name: str, rows: NDArray[Any], shape: tuple[int, ...], may_round: bool) -> None:
    """With x fastest, and in blocks of which the empty ones take no room. Each rank makes some layers of them."""
    writer, pool = layout.writer, layout.pool
    comm, plane, components = writer.comm, prod(shape[1:]), rows.shape[1:]
    most = min(max(-(-shape[0] // comm.size), _THINNEST), _BLOCK), _BLOCK, _BLOCK
    sides = tuple(-(-n // -(-n // side)) for n, side in zip(shape, most))
    first, last = np.minimum(sides[0] * shares(-(-shape[0] // sides[0]), comm.size), shape[0])[comm.rank :][:2].tolist()
    solid = window(comm, rows, range(first * plane, last * plane)).reshape(last - first, *shape[1:], prod(components))

    def cut(kind: DTypeLike) -> tuple[float, list[_Blocks]]:
        new = partial(np.empty, (_BATCH, *sides[::-1], prod(components)), kind)
        fill, batches = specialise(transposed_block, _any_layout(solid), 0, 0, 0, new()[0]), list[_Blocks]()
        corners = iter(list(product(*(range(0, n, side) for n, side in zip(solid.shape, sides)))))

        def run(_: int) -> float:
            kept, batch, largest = list[tuple[int, ...]](), new(), 0.0
            least = float(np.finfo(batch.dtype).smallest_subnormal) / 2
            for x, y, z in corners:
                largest = max(largest, found := fill(solid, x, y, z, batch[len(kept)]))
                kept += [(z, y, first + x, *[0] * len(components))] * (found > least)
                if len(kept) == _BATCH:
                    batches.append((kept, batch))
                    kept, batch = [], new()
            batches.append((kept, batch[: len(kept)]))
            return largest

        return max(pool.map(run, range(pool.size))), batches

    largest, blocks = cut(kind := np.float32 if may_round else rows.dtype)
    if may_round and not _fits_single(comm, largest):
        blocks = cut(kind := rows.dtype)[1]
    if writer.is_writing:
        chunks = (*sides[::-1], *components)
        dataset = writer.file.create_dataset(name, (*shape[::-1], *components), kind, chunks=chunks, fillvalue=0)
        dataset.attrs["image"] = True
    for corners, batch in writer.gathered(blocks):
        for corner, block in zip(corners, batch):
            dataset.id.write_direct_chunk(corner, block.data.cast("B"))


def _any_layout(array: NDArray[Any]) -> Any:
    """Its type for numba, whatever its strides, so that the kernel is compiled once for each precision."""
    return numba.typeof(array).copy(layout="A", readonly=True)


def write_mesh(writer: RootWriter, points: GaussPoints, pool: ThreadPool) -> Layout:
    comm, domain, box, is_large = points.comm, points.domain, points.domain.box, False
    if isinstance(domain, Pixels) and box:
        count, is_large = int(np.prod(np.add(box.cells, 1))), box.cell_count > LARGE
        if is_large and len(box.cells) == 3:
            return Layout(writer, points, pool, is_large, box)
        writer.dataset("mesh/vertices", pixel_vertices(box, np.arange(*shares(count, comm.size)[comm.rank :][:2])))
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
    return Layout(writer, points, pool, is_large)
