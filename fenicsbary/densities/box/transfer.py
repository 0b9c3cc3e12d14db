"""Pixels to the Gauss points of a box, and back. Both ways keep the mass, cell by cell, and the sign.

The low-order map gives each Gauss point the sub-interval as long as its weight, and averages. It makes no new extrema,
but is first order. The high-order map is the L² projection on Qᵏ⁻¹, or that polynomial's pixel means; it rings at
edges. As in flux-corrected transport, we take the high-order one as far as the nearby values allow.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from fenicsbary.arrays import Array, Indices
from fenicsbary.densities.box.limiter import clip_and_scale, envelope, limited_slope, window_extrema
from fenicsbary.formats.raster import Raster
from fenicsbary.forms.elements import gauss_rule

Sparse = Any
# With no more columns than this, a dense product costs less than the transposes around a sparse one.
_DENSE = 300
SLAB_VALUES = 2**20


@dataclass(frozen=True)
class Alignment:
    """How `cells` cells of that `width` and `degree`, from `start` on, lie against a row of `pixels`.

    It describes one axis, and lengths are in pixels.
    """

    start: float
    width: float
    cells: int
    degree: int
    pixels: int

    @property
    def sloped(self) -> bool:
        """Whether each pixel gets a linear slope, since constant pixels would blur a smooth density.

        Pixels that are over half a cell wide stay constant.
        """
        return self.width >= 2 and self.pixels > 2

    @property
    def is_pixels(self) -> bool:
        """Whether each Gauss point is the centre of a pixel that is its cell."""
        whole = round(self.start) + np.arange(self.cells + 1)
        return self.degree == 1 and 0 <= whole[0] <= whole[-1] <= self.pixels and np.array_equal(self.edges, whole)

    @cached_property
    def edges(self) -> Array:
        edges = self.start + self.width * np.arange(self.cells + 1)
        # Round-off must not leave a sliver of a pixel in the next cell.
        return np.where(abs(edges - np.rint(edges)) < 1e-11 * self.width, np.rint(edges), edges)

    @cached_property
    def nodes(self) -> Array:
        return (self.edges[:-1, None] + np.outer(np.diff(self.edges), _rule(self.degree)[0])).ravel()

    @cached_property
    def weights(self) -> Array:
        return np.outer(np.diff(self.edges), _rule(self.degree)[1]).ravel()

    @cached_property
    def sub_edges(self) -> Array:
        weights = _rule(self.degree)[1]
        lower = self.edges[:-1, None] + np.outer(np.diff(self.edges), np.cumsum(weights) - weights)
        return np.append(lower, self.edges[-1])

    @cached_property
    def piece_edges(self) -> Array:
        """The ends of the pieces. A piece is the intersection of a cell and a pixel."""
        return np.union1d(self.edges, np.clip(np.arange(self.pixels + 1), self.edges[0], self.edges[-1]))

    @cached_property
    def piece_cells(self) -> Indices:
        return np.searchsorted(self.edges, self.piece_edges[:-1], side="right") - 1

    @cached_property
    def pieces_to_pixels(self) -> Sparse:
        return _overlap(np.arange(self.pixels + 1.0), self.piece_edges)

    @cached_property
    def pixels_to_points(self) -> tuple[Sparse, Sparse]:
        """The maps of low and of high order."""
        low = _overlap(self.sub_edges, np.arange(self.pixels + 1.0))
        x, kernel = self._kernel
        share = np.diff(self.piece_edges)[:, None] / np.diff(self.edges)[self.piece_cells, None]
        in_pixel = self.pieces_to_pixels.sign().T
        high = self._by_piece(share * kernel.sum(axis=1)).T @ in_pixel
        if self.sloped:
            offset = x - np.floor(self.piece_edges[:-1, None]) - 0.5
            moment = np.einsum("pg,pgq->pq", offset, kernel)
            high = high + self._by_piece(share * moment).T @ in_pixel @ _slopes(self.pixels)
        return low, high.tocsr()

    @cached_property
    def cut_pixels(self) -> tuple[Indices, Sparse]:
        """The pixels that lie in two cells, and the sub-interval means (point, pixel) of a unit slope in each."""
        inner = (self.edges % 1 > 0) & (self.edges > 1) & (self.edges < self.pixels - 1) & self.sloped
        cut = self.edges[inner].astype(int)
        means = self.pixels_to_points[0][:, cut].tocoo()
        ends = [np.clip(self.sub_edges[means.row + side] - cut[means.col], 0, 1) for side in (0, 1)]
        return cut, _matrix(means.data * (ends[0] + ends[1] - 1) / 2, means.row, means.col, means.shape)

    @cached_property
    def points_to_pieces(self) -> tuple[Sparse, Sparse]:
        """The maps of low and of high order."""
        high = self._by_piece(self._kernel[1].sum(axis=1) * _rule(self.degree)[1])
        return _overlap(self.piece_edges, self.sub_edges), high

    @cached_property
    def gaps_to_pieces(self) -> Sparse:
        """(piece, gap): the means of a function that is constant between Gauss points, and beyond the outer ones."""
        return _overlap(self.piece_edges, np.r_[self.edges[0], self.nodes, self.edges[-1]])

    @cached_property
    def windows(self) -> tuple[Indices, Indices]:
        """The first pixel near each Gauss point, and the one after the last."""
        reach = (0.5 if self.sloped else 0) - 1e-9
        first = np.clip(np.floor(self.sub_edges[:-1] - reach), 0, self.pixels - 1)
        return first.astype(int), np.clip(np.ceil(self.sub_edges[1:] + reach), first + 1, self.pixels).astype(int)

    def part(self, cells: range, pixels: range | None = None) -> "Alignment":
        pixels = pixels or range(self.pixels)
        start = self.start + cells.start * self.width - pixels.start
        return _axis(start, self.width, len(cells), self.degree, len(pixels))

    def pixels_near(self, cells: range) -> range:
        """The pixels that those cells depend on."""
        first = int(np.clip(np.floor(self.edges[cells.start]) - 2, 0, self.pixels - 1))
        return range(first, int(np.clip(np.ceil(self.edges[cells.stop]) + 2, first + 1, self.pixels)))

    @cached_property
    def _kernel(self) -> tuple[Array, Array]:
        """A Gauss rule's nodes x (piece, g) in each piece, and there w_g ℓ_q(x) / w_q (piece, g, q)."""
        nodes, weights = _rule(self.degree)
        x = self.piece_edges[:-1, None] + np.outer(np.diff(self.piece_edges), nodes)
        in_cell = (x - self.edges[self.piece_cells, None]) / np.diff(self.edges)[self.piece_cells, None]
        modes = legvander(2 * nodes - 1, self.degree - 1) * (2 * np.arange(self.degree) + 1)
        return x, weights[:, None] * (legvander(2 * in_cell - 1, self.degree - 1) @ modes.T)

    def _by_piece(self, entries: Array) -> Sparse:
        """The matrix (piece, point) with `entries` (piece, q) at the points of each piece's cell."""
        rows, q = np.mgrid[: len(entries), : self.degree]
        return _matrix(entries, rows, self.piece_cells[rows] * self.degree + q, (len(entries), len(self.weights)))


_axis = lru_cache(maxsize=32)(Alignment)
_rule = lru_cache(gauss_rule)


def align(box: Array, cells: Sequence[int], degree: int, bounds: Array, shape: Sequence[int]) -> list[Alignment]:
    """The cells of `box` (axis, 2) beside the pixels of a grid of that `shape` on `bounds`."""
    spacing = np.diff(bounds)[:, 0] / shape
    starts, widths = (box[:, 0] - bounds[:, 0]) / spacing, np.diff(box)[:, 0] / cells / spacing
    return [_axis(float(s), float(w), c, degree, n) for s, w, c, n in zip(starts, widths, cells, shape, strict=True)]


def average(pixels: Array, axes: Sequence[Alignment]) -> Array:
    """The low-order map: the mean over each Gauss point's sub-cell."""
    return along_axes((axis.pixels_to_points[0] for axis in axes), pixels)


def to_points(pixels: Array, axes: Sequence[Alignment]) -> Array:
    """The values on the grid (x, y, z) of Gauss points. They stay within the range of the pixels near them."""
    if all(axis.is_pixels for axis in axes):
        return pixels[tuple(slice(round(axis.start), round(axis.start) + axis.cells) for axis in axes)]
    low = pixels
    for axis in axes:  # This is `average`, except that a pixel in two cells is split by its limited slope.
        rows, (cut, tilt) = low.reshape(len(low), -1), axis.cut_pixels
        means = axis.pixels_to_points[0] @ rows + tilt @ limited_slope(rows[cut - 1], rows[cut], rows[cut + 1])
        low = np.maximum(means, 0).T.reshape(*low.shape[1:], -1)
    if axes[0].degree == 1:  # At degree 1 a cell holds only its mean.
        return np.ascontiguousarray(low)
    high = along_axes((axis.pixels_to_points[1] for axis in axes), pixels)
    lower, upper = window_extrema(pixels, [axis.windows for axis in axes])
    # There is no mass beyond the pixels.
    covered = prod(np.ix_(*(axis.pixels_to_points[0].sum(axis=1) for axis in axes)))
    cells = [np.arange(len(axis.weights)) // axis.degree for axis in axes]
    return clip_and_scale(low, high, covered * lower, covered * upper, [axis.weights for axis in axes], cells)


def to_pixels(values: Array, axes: Sequence[Alignment], ceiling: float = np.inf) -> Array:
    """The pixel means of `values` on the grid (x, y, z) of Gauss points. No peak is raised past `ceiling`."""
    near, pixels = layers_to_pixels(values, axes, max(ceiling, values.max()), range(axes[0].cells))
    rest = near.start, axes[0].pixels - near.stop
    return np.pad(pixels, [rest, *[(0, 0)] * (len(axes) - 1)]) if any(rest) else pixels


def points_near(axis: Alignment, layers: range) -> slice:
    """The Gauss points that the pixels in those cells depend on."""
    return slice(max(layers.start * axis.degree - 3, 0), layers.stop * axis.degree + 3)


def layers_to_pixels(values: Array, axes: Sequence[Alignment], ceiling: float, layers: range) -> tuple[range, Array]:
    """What some layers of cells add to `to_pixels`, and to which rows. `values` has the `points_near` them."""
    first, held = axes[0], points_near(axes[0], layers)
    lower, upper = envelope(values, [first.nodes[held], *(axis.nodes for axis in axes[1:])])
    upper, reached = np.minimum(upper, ceiling), first.pixels_near(layers)
    pixels = np.zeros([len(reached), *(axis.pixels for axis in axes[1:])])
    # In slabs, so that the temporaries stay small beside the result.
    step = max(1, SLAB_VALUES * first.cells // prod(len(axis.piece_cells) for axis in axes))
    for start in range(layers.start, layers.stop, step):
        cells = range(start, min(start + step, layers.stop))
        near = first.pixels_near(cells)
        rows = slice(start * first.degree - held.start, cells.stop * first.degree - held.start)
        slab, gaps = [first.part(cells, near), *axes[1:]], slice(rows.start, rows.stop + 1)
        low, high = zip(*(axis.points_to_pieces for axis in slab), strict=True)
        pieces = clip_and_scale(
            along_axes(low, values[rows]),
            along_axes(high, values[rows]),
            along_axes((axis.gaps_to_pieces for axis in slab), lower[gaps]),
            along_axes((axis.gaps_to_pieces for axis in slab), upper[gaps]),
            [np.diff(axis.piece_edges) for axis in slab],
            [axis.piece_cells for axis in slab],
        )
        pixels[near.start - reached.start :][: len(near)] += along_axes((a.pieces_to_pixels for a in slab), pieces)
    return reached, pixels


def shrink(raster: Raster, shape: Sequence[int]) -> Raster:
    """The means of `raster` over fewer pixels."""
    pairs = zip(shape, raster.values.shape, strict=True)
    means = (_overlap(np.linspace(0, old, new + 1), np.arange(old + 1.0)) for new, old in pairs)
    return Raster(along_axes(means, raster.values), raster.bounds)


def round_trip_error(raster: Raster, box: Array, cells: tuple[int, ...], degree: int) -> float:
    """The relative change in L¹ of pixels taken to the Gauss points and back."""
    axes = align(box, cells, degree, raster.bounds, raster.values.shape)
    change = to_pixels(to_points(raster.values, axes), axes, raster.values.max()) - raster.values
    return float(abs(change).sum() / (raster.values.sum() or 1))


def along_axes(matrices: Iterable[Sparse], values: Array) -> Array:
    """A Kronecker product: one matrix per axis. Each step turns the next axis to the front."""
    matrices = list(matrices)
    if all(matrix.shape[1] <= _DENSE for matrix in matrices):
        for matrix in matrices:
            values = np.tensordot(values, matrix.toarray(), (0, 1))
        return values
    for matrix in matrices:
        values = (matrix @ values.reshape(len(values), -1)).T.reshape(*values.shape[1:], -1)
    return np.ascontiguousarray(values)


def _overlap(new: Array, old: Array) -> Sparse:
    """The means over the intervals between the edges `new` of a step function with the edges `old`."""
    cuts = np.union1d(new, old)
    cuts = cuts[(cuts >= max(new[0], old[0])) & (cuts <= min(new[-1], old[-1]))]
    rows, columns = (np.searchsorted(edges, cuts[:-1], side="right") - 1 for edges in (new, old))
    return _matrix(np.diff(cuts) / np.diff(new)[rows], rows, columns, (len(new) - 1, len(old) - 1))


def _slopes(count: int) -> Sparse:
    rows = np.arange(count)
    ends: Indices = np.clip(rows[:, None] + [-1, 1], 0, count - 1)
    return _matrix([-1, 1] / np.diff(ends), rows.repeat(2), ends, (count, count))


def _matrix(entries: Array, rows: Indices, columns: Indices, shape: tuple[int, int]) -> Sparse:
    """`rows` is sorted."""
    from scipy.sparse import csr_array

    return csr_array((entries.ravel(), columns.ravel(), np.searchsorted(rows.ravel(), np.arange(shape[0] + 1))), shape)
