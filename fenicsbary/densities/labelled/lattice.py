"""A mesh on the rows and columns of a labelled grid: on the Earth, or curvilinear in a plane."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fenicsbary.arrays import Array, Indices
from fenicsbary.densities.box.transfer import along_axes
from fenicsbary.densities.labelled.axis import Axis, interpolation, shares, widths
from fenicsbary.densities.labelled.fields import EARTH_RADIUS, Cells, directions
from fenicsbary.errors import InputError
from fenicsbary.formats.grid import Grid, polygons


@dataclass(frozen=True, eq=False)
class Lattice:
    """Lines through the centres of the cells, or of fewer or more even ones, and along the rim.

    Its vertices are where the lines cross, except that parallels lose every other vertex as they shrink towards a pole.
    """

    cells: Cells
    counts: tuple[int, ...]

    @cached_property
    def lines(self) -> list[Array]:
        found = []
        for axis, count in zip(self.cells.axes, self.counts):
            lines = axis.centres
            if count != len(axis):
                lines = np.interp((np.arange(count) + 0.5) * len(axis) / count, np.arange(len(axis) + 1), axis.edges)
            if not axis.period:
                # A line on the rim stands in for any that is next to it.
                room = np.diff(lines)[[0, -1]] / 5
                inner = lines[(lines > axis.edges[0] + room[0]) & (lines < axis.edges[-1] - room[1])]
                lines = np.r_[axis.edges[0], inner, axis.edges[-1]]
            found.append(lines)
        return found

    @cached_property
    def grid(self) -> Grid:
        numbers = self._thinning[0]
        for along, axis in enumerate(self.cells.axes):
            numbers = np.concatenate([numbers, numbers.take([0], along)], along) if axis.period else numbers
        rings = np.stack([numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]], -1).reshape(-1, 4)
        is_corner = rings != np.roll(rings, 1, axis=1)
        is_cell = is_corner.sum(axis=1) > 2
        vertices = positions(self.cells, self.lines).reshape(-1, 3)[self._thinning[1]]
        return polygons(vertices, rings[is_corner & is_cell[:, None]], is_corner[is_cell].sum(axis=1))

    def to_vertices(self, values: Array, cells: Cells) -> Array:
        """Values (vertex,) whose interpolant has about those means in the cells."""
        first = self._pooled(values, cells)
        # Means around the vertices blur, and so does interpolating them. One correction takes most of that out.
        return np.maximum(first + self._pooled(values - self.to_cells(first, cells), cells), 0)

    def to_cells(self, values: Array, cells: Cells) -> Array:
        """(x, y), from (vertex,)."""

        def matrix(axis: Axis, ours: Axis, lines: Array, edges: Array) -> sparse.csr_array:
            axis = axis.turned_to(ours)
            if np.median(np.diff(lines)) > 1.01 * np.median(np.diff(axis.edges)):
                centres = axis.centres if ours.period else axis.centres.clip(lines[0], lines[-1])
                return interpolation(centres, lines, ours.period)
            return sparse.csr_array(shares(edges, axis.edges, ours.period, axis.is_latitude).T)

        crossings = (self._thinning[2] @ values).reshape([len(lines) for lines in self.lines])
        return along_axes(map(matrix, cells.axes, self.cells.axes, self.lines, self._edges), crossings)

    def _pooled(self, values: Array, cells: Cells) -> Array:
        return np.asarray(self._masses(values * areas(cells), cells) / self._areas)

    def _masses(self, masses: Array, cells: Cells) -> Array:
        parts = (
            shares(edges, axis.turned_to(ours).edges, ours.period, axis.is_latitude)
            for axis, ours, edges in zip(cells.axes, self.cells.axes, self._edges)
        )
        return np.asarray(along_axes(parts, masses).ravel() @ self._thinning[2])

    @cached_property
    def _areas(self) -> Array:
        return self._masses(areas(self.cells), self.cells)

    @cached_property
    def _edges(self) -> list[Array]:
        """Of the strip that belongs to each line."""
        found = []
        for axis, lines in zip(self.cells.axes, self.lines):
            outer = lines[[-1, 0]] + [-axis.period, axis.period] if axis.period else lines[[0, -1]]
            found.append(np.convolve(np.r_[outer[0], lines, outer[1]], [0.5, 0.5], "valid"))
        return found

    @cached_property
    def _thinning(self) -> tuple[Indices, Indices, sparse.csr_array]:
        """The vertex nearest to each crossing (x, y), the crossing of each vertex, and the interpolation from those."""
        (u, v), (around, along) = self.lines, self.cells.axes
        steps, nearest, crossings, blocks = len(u) - (not around.period), [], [], []
        counts = np.full(len(v), steps)
        if along.is_latitude:
            aspects = np.cos(np.radians(v)) * (around.length / steps) / np.median(np.diff(v))
            # Cells that are narrow everywhere stay so: they are the inputs' own.
            halvings = np.floor(np.log2(min(aspects.max(), 1) / aspects) - 1e-6).clip(0)
            counts = np.maximum(np.ceil(steps / 2**halvings), min(np.ceil(around.length / 60), steps)).astype(int)
            counts[abs(v) == 90] = 0
        start = 0
        for row, count in enumerate(counts):
            kept = np.rint(np.linspace(0, steps, count + 1)).astype(int)
            kept = kept[:-1] if around.period and count else kept
            nearest.append(start + np.rint(np.arange(len(u)) * count / steps).astype(int) % len(kept))
            blocks.append(interpolation(u, u[kept], around.period) if count else sparse.csr_array(np.ones((len(u), 1))))
            crossings.append(kept * len(v) + row)
            start += len(kept)
        by_column = np.arange(len(u) * len(v)).reshape(len(v), len(u)).T.ravel()
        spread = sparse.csr_array(sparse.block_diag(blocks, "csr"))[by_column]
        return np.array(nearest).T, np.concatenate(crossings), spread


def positions(cells: Cells, lines: Sequence[Array]) -> Array:
    """(x, y, 3): where lines along the two axes cross."""
    if cells.positions is None:
        return EARTH_RADIUS * directions(lines[0][:, None], lines[1])
    matrices = [interpolation(new, axis.centres, axis.period) for new, axis in zip(lines, cells.axes)]
    x = np.stack([along_axes(matrices, part) for part in np.moveaxis(cells.positions, -1, 0)], axis=-1)
    return x * (EARTH_RADIUS / np.linalg.norm(x, axis=-1, keepdims=True)) if cells.is_on_earth else x


def areas(cells: Cells) -> Array:
    """(x, y)."""
    if cells.positions is None:
        around, along = cells.axes
        return EARTH_RADIUS**2 * np.outer(np.radians(widths(around.edges)), widths(along.edges, sine=True))
    return np.asarray(np.linalg.norm(_normals(cells), axis=-1))


def require_sheet(place: str, cells: Cells) -> None:
    """Refuse a curvilinear grid whose rows and columns do not say which cells are neighbours."""
    from scipy.spatial import KDTree

    if (centres := cells.positions) is None:
        return
    cure = "Regrid it to even coordinates, as with cdo remapcon or xESMF."
    turns = np.vecdot(_normals(cells), centres if cells.is_on_earth else np.array([0.0, 0.0, 1.0]))
    if not ((turns > 0).all() or (turns < 0).all()):
        raise InputError(f"{place}: its curvilinear grid folds over itself, or has cells of no area.\n  {cure}")
    tree = KDTree(centres.reshape(-1, 3))
    for along in (k for k, axis in enumerate(cells.axes) if not axis.period):
        rim, inner = centres.take([0, -1], along), centres.take([1, -2], along)
        # One step beyond the rim there should be no cell.
        if (tree.query(2 * rim - inner)[0] < 0.5 * np.linalg.norm(rim - inner, axis=-1)).any():
            raise InputError(
                f"{place}: its curvilinear grid meets itself along its rim, as a tripolar one does, and no mass "
                f"could cross there.\n  {cure}"
            )


def _normals(cells: Cells) -> Array:
    x = positions(cells, [axis.edges for axis in cells.axes])
    return np.asarray(np.cross(x[1:, 1:] - x[:-1, :-1], x[:-1, 1:] - x[1:, :-1]) / 2)
