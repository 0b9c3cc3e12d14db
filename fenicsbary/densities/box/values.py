"""Rasters and samples, held by rank 0, at each rank's Gauss points of a box; and the way back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import prod
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array
from fenicsbary.densities.box.transfer import Alignment, align, layers_to_pixels, points_near, to_points
from fenicsbary.domain.exchange import gather
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.shapes import Pixels
from fenicsbary.domain.subcells import as_grid
from fenicsbary.formats.raster import Cloud, Format, Raster
from fenicsbary.forms.elements import gauss_rule
from fenicsbary.runtime.ranks import on_root, shares


def sample_raster(
    points: GaussPoints, raster: Raster | None, transfer: Callable[[Array, Sequence[Alignment]], Array] = to_points
) -> Array:
    """Values (cell, point). Collective; each rank gets only the slab of pixels that its cells need."""
    comm, box, layers = points.comm, _box(points), _layers(points)
    bounds, shape = comm.bcast(raster and (raster.bounds, raster.values.shape))
    first, *others = align(np.array(box.bounds), box.cells, points.degree, bounds, shape)
    rows = first.pixels_near(layers)
    wanted = comm.gather(rows)
    if raster and wanted:
        slab, *slabs = (raster.values[near.start : near.stop] for near in wanted)
        for rank, theirs in enumerate(slabs, 1):
            comm.Send(np.ascontiguousarray(theirs), rank)
    else:
        slab = np.empty((len(rows), *shape[1:]))
        comm.Recv(slab, 0)
    return _by_cell(points, transfer(slab, [first.part(layers, rows), *others])) if layers else np.zeros(points.shape)


def bin_samples(points: GaussPoints, samples: Cloud | None) -> Array:
    """Share each sample's mass linearly among the Gauss points around it, which keeps its centre. Collective."""
    positions, masses = points.comm.bcast(samples and (samples.positions, samples.masses))
    box, layers, k = _box(points), _layers(points), points.degree
    shape = (len(layers) * k, *(n * k for n in box.cells[1:]))
    sides = []
    for axis, ((lower, upper), n) in enumerate(zip(box.bounds, box.cells, strict=True)):
        nodes = lower + (upper - lower) / n * (np.arange(n)[:, None] + gauss_rule(k)[0]).ravel()
        numbers = np.arange(n * k)
        if box.periodic[axis]:
            nodes, numbers = (
                np.r_[nodes[-1] - (upper - lower), nodes, nodes[0] + upper - lower],
                np.arange(-1, n * k + 1),
            )
        left, share = np.divmod(np.interp(positions[:, axis], nodes, numbers), 1)
        pair = np.add.outer([0, 1], left.astype(int)) % (n * k) - (layers.start * k if axis == 0 else 0)
        # A point of another rank gets nothing here.
        sides.append([(i, s * (i >= 0) * (i < shape[axis])) for i, s in zip(pair, (1 - share, share))])
    if not layers:
        return np.zeros(points.shape)
    grid = np.zeros(prod(shape))
    for corner in product(*sides):
        indices, shares = zip(*corner, strict=True)
        grid += np.bincount(np.ravel_multi_index(indices, shape, mode="clip"), masses * prod(shares), grid.size)
    return _by_cell(points, grid.reshape(shape)) / points.weights


@dataclass(frozen=True, eq=False)
class Canvas:
    """The pixels that results go back to. They cover the box, which spans `bounds` in the files' own coordinates."""

    shape: tuple[int, ...]
    bounds: Array
    formats: tuple[Format, ...]
    unit: float  # the density that is drawn as a fully inked pixel
    peak: float  # the largest density of any input, per unit of its mass


@dataclass(frozen=True, eq=False)
class BoxNative:
    """Takes results on a box back to the inputs' pixels and file formats."""

    points: GaussPoints
    canvas: Canvas | None  # on rank 0

    @property
    def is_rearrangement(self) -> bool:
        """Whether the inputs' pixels are the cells, so that `array` only moves values. Collective."""
        is_moved = self.canvas and self.canvas.formats[0].shape in (None, self.canvas.shape)
        return bool(self.points.comm.bcast(is_moved and self._has_cells_as_pixels))

    @property
    def _has_cells_as_pixels(self) -> bool:
        return bool(
            self.canvas and isinstance(self.points.domain, Pixels) and self.canvas.shape == _box(self.points).cells
        )

    def array(self, values: Array) -> Array:
        array, comm = self.array_on_root(values), self.points.comm
        shape = comm.bcast(array.shape)
        array = array if comm.rank == 0 else np.empty(shape)
        comm.Bcast(array)
        return array

    def array_on_root(self, values: Array) -> Array:
        """The other ranks get an empty one."""
        raster = self._raster(values)
        return np.ascontiguousarray(raster.format.arrange(raster.values)) if raster else np.empty(0)

    def write(self, values: Array, directory: Path) -> list[str]:
        comm = self.points.comm
        writers = [form.write for form in self.canvas.formats if form.write] if self.canvas else []
        if not comm.bcast(bool(writers)):
            return []
        raster = self._raster(values)
        names = on_root(comm, lambda: {name for write in writers if raster for name in write(raster, directory)})
        return sorted(comm.bcast(names))

    def _raster(self, values: Array) -> Raster | None:
        """On rank 0."""
        comm, box, k, canvas = self.points.comm, _box(self.points), self.points.degree, self.canvas
        if comm.bcast(self._has_cells_as_pixels):
            if not ((parts := comm.gather(values) if comm.size > 1 else [values]) and canvas):
                return None
            pixels = np.concatenate(parts).reshape(box.cells)
            return Raster(pixels.clip(0, out=pixels), canvas.bounds, canvas.formats[0], unit=canvas.unit)
        # There may be many more pixels than Gauss points, so each rank makes some layers of them.
        bounds, shape, peak = comm.bcast(canvas and (canvas.bounds, canvas.shape, canvas.peak))
        ceiling = max(peak * float(self.points.integrate(values)), comm.allreduce(values.max(initial=0), MPI.MAX))
        axes = align(bounds, box.cells, k, bounds, shape)
        layers = [range(*ends) for ends in pairwise(shares(box.cells[0], comm.size).tolist())]
        slabs = None
        if (cells := gather(comm, values, self.points.domain.cell_ids)) is not None:
            grid = np.maximum(as_grid(box, k, cells), 0)
            slabs = [grid[points_near(axes[0], theirs)] for theirs in layers]
        slab, mine = comm.scatter(slabs), layers[comm.rank]
        if not ((found := comm.gather(layers_to_pixels(slab, axes, ceiling, mine) if mine else None)) and canvas):
            return None
        pixels = np.zeros(shape)
        for rows, part in filter(None, found):
            pixels[rows.start : rows.stop] += part
        return Raster(pixels, canvas.bounds, canvas.formats[0], unit=canvas.unit)


def _box(points: GaussPoints) -> Box:
    assert points.domain.box
    return points.domain.box


def _layers(points: GaussPoints) -> range:
    """The layers of cells along the first axis in which this rank has cells."""
    layers = points.domain.cell_ids // prod(_box(points).cells[1:])
    return range(layers.min(), layers.max() + 1) if len(layers) else range(0)


def _by_cell(points: GaussPoints, grid: Array) -> Array:
    """This rank's values (cell, point), from the grid (x, y, z) of the Gauss points in its layers."""
    k, d = points.degree, grid.ndim
    cells = grid.reshape([m for n in grid.shape for m in (n // k, k)]).transpose(
        *range(0, 2 * d, 2), *range(1, 2 * d, 2)
    )
    return cells.reshape(-1, k**d)[points.domain.cell_ids - _layers(points).start * prod(_box(points).cells[1:])]
