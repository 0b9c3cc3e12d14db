"""The levels of a box, and the way between its finest pixels and those of the result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil, prod

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array
from fenicsbary.domain.exchange import window
from fenicsbary.domain.points import GaussPoints
from fenicsbary.formats.raster import Cloud
from fenicsbary.forms.elements import gauss_rule
from fenicsbary.methods.protocols import Errors
from fenicsbary.methods.static.ascent import Ascent
from fenicsbary.methods.static.debias import Balance
from fenicsbary.methods.static.dual import Dual, Plans
from fenicsbary.methods.static.errors import marched_barycenter_errors, marched_distance_errors
from fenicsbary.methods.static.geometry import Geometry
from fenicsbary.methods.static.march import LEAST_STIFFNESS, stiffness
from fenicsbary.methods.static.marched import Marched
from fenicsbary.methods.static.paths import OnPixels
from fenicsbary.methods.static.pixels.coupling import Coupling
from fenicsbary.methods.static.pixels.errors import barycenter_errors, distance_errors
from fenicsbary.methods.static.pixels.geometry import PixelGeometry
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.sharing import shared
from fenicsbary.methods.static.pixels.stencils import interpolated, pooled, subdivided
from fenicsbary.runtime.ranks import allreduce
from fenicsbary.runtime.threads import ThreadPool

_COARSEST = 16  # pixels along the longest axis
# A grid is shared among the ranks if each gets this many values. Else each solves it whole, to the same bits.
VALUES_PER_RANK = 2**13


@dataclass(frozen=True, eq=False)
class PixelHierarchy:
    """The box has lost its axes of one pixel."""

    pixels: PixelGrid  # of the result
    axes: tuple[int, ...]
    finest: tuple[int, ...]  # the shape that it is solved on
    judged: tuple[int, ...]  # and that on which the data can tell two barycenters apart
    alpha: float
    # A distance is that of flat pixels, as on a line. Slopes in them change it little, but sharpen a barycenter.
    has_slopes: bool
    samples: Sequence[Cloud | None] = ()  # of each end, from the box's lower corner, if they are to be binned anew

    @property
    def comm(self) -> MPI.Intracomm:
        return self.pixels.comm

    @property
    def identity(self) -> object:
        return self.pixels.shape, self.finest

    def levels(self, fields: int, pool: ThreadPool) -> list[Geometry]:
        """Each has pixels twice as long as the longest side of the next one's."""
        lengths, comm, shapes = self.pixels.lengths, self.pixels.comm, [self.finest]
        while max(shapes[0]) > _COARSEST or len(shapes) == 1:
            step = 2 * max(length / n for length, n in zip(lengths, shapes[0], strict=True))
            if len(shapes) > 1 and stiffness(self.alpha, step**2 / 2) < LEAST_STIFFNESS:
                break
            shapes.insert(0, tuple(min(n, max(1, ceil(side / step - 1e-9))) for side, n in zip(lengths, shapes[0])))
        ranks = [comm if prod(shape) * fields >= VALUES_PER_RANK * comm.size else MPI.COMM_SELF for shape in shapes]
        return [PixelGeometry(shape, lengths, own, pool, self.pixels.periodic) for shape, own in zip(shapes, ranks)]

    def own_masses(self, densities: Array) -> Array:
        """On the result's pixels. Single precision drops the last bits, which depend on the rank count."""
        pixels = self.pixels
        masses = pixels.from_runs(densities[..., 0])
        masses = (masses / pixels.per_field(pixels.sums(masses))).astype(np.float32).astype(np.float64)
        masses /= pixels.per_field(pixels.sums(masses))
        return masses

    def masses(self, densities: Array, grid: PixelGrid) -> Array:
        masses = (subdivided if self.has_slopes else pooled)(self.own_masses(densities), self.pixels, grid)
        for own, cloud in zip(masses, self.samples):
            if cloud:
                own[:] = shared(grid, cloud.positions, cloud.masses[None] / cloud.masses.sum()).reshape(grid.shape)[
                    grid.mine
                ]
        return masses

    def potentials(self, points: GaussPoints, values: Array, grid: PixelGrid) -> Array:
        whole = _on_even_grid(points, values)
        whole = whole.mean(axis=tuple(axis for axis in range(1, whole.ndim) if axis - 1 not in self.axes))
        theirs = PixelGrid(whole.shape[1:], grid.lengths, MPI.COMM_SELF)
        return interpolated(whole / theirs.variance, theirs, grid) * grid.variance

    def masses_at_points(self, masses: Array, phi: Array | None, grid: PixelGrid) -> Array:
        found = [masses]
        if phi is not None:
            found += [masses * slopes for slopes in _slopes(phi, grid)]
        return np.stack([self.pixels.to_runs(pooled(part, grid, self.pixels)) for part in found], axis=1)

    def values_at_points(self, values: Array, grid: PixelGrid) -> Array:
        return self.pixels.to_runs(pooled(values, grid, self.pixels)) * (self.pixels.size / grid.size)

    def paths(self, plans: Plans) -> OnPixels | Marched:
        """Without growth each pixel moves in a straight line, and is drawn sharp as a box."""
        grid = plans.march.grid.with_pool(ThreadPool())
        assert isinstance(grid, PixelGeometry)
        if self.alpha:
            return Marched(plans, self)
        return OnPixels(Coupling(grid, plans.start, plans.end), self.pixels)

    def barycenter_errors(
        self, plans: Plans, paths: OnPixels | Marched, state: Balance, weights: Array, steps: float
    ) -> Errors:
        if isinstance(paths, Marched):
            return marched_barycenter_errors(
                self, plans, state, weights, steps, prod(self.finest) / self.pixels.size, 0.0
            )
        return barycenter_errors(paths.coupling, state, weights, self.pixels, self.judged)

    def distance_errors(self, dual: Dual, state: Ascent, coarser: float, steps: float) -> Errors:
        if self.alpha:
            return marched_distance_errors(self, dual, state, coarser, steps)
        assert isinstance(dual.grid, PixelGeometry)
        return distance_errors(dual, state, coarser, dual.grid if self.samples else self.pixels)


def _slopes(phi: Array, grid: PixelGrid) -> Iterator[Array]:
    """Along each axis: central differences, and one-sided ones at a wall."""
    start, stop = grid.mine.start, grid.mine.stop
    near = range(start - 1, stop + 1) if grid.wraps[0] else range(max(start - 1, 0), min(stop + 1, grid.shape[0]))
    padded = window(grid.comm, phi.swapaxes(0, 1), near).swapaxes(0, 1)
    for axis, step in enumerate(grid.spacing, 1):
        if padded.shape[axis] == 1 or (axis > 1 and grid.wraps[axis - 1]):
            slopes = (np.roll(padded, -1, axis) - np.roll(padded, 1, axis)) / (2 * step)
        else:
            slopes = np.gradient(padded, step, axis=axis)
        yield slopes[:, start - near.start : stop - near.start]


def _on_even_grid(points: GaussPoints, values: Array) -> Array:
    """The polynomials through `values` (field, cell, point) at as many even points (field, x, y, z), on every rank."""
    assert points.domain.box
    cells, k = points.domain.box.cells, points.degree
    whole, d = np.zeros((len(values), prod(cells), values.shape[2])), len(cells)
    whole[:, points.domain.cell_ids] = values
    whole = allreduce(points.comm, whole).reshape(-1, *cells, *[k] * d)
    to_even = np.linalg.solve(np.vander(gauss_rule(k)[0]).T, np.vander((np.arange(k) + 0.5) / k).T)
    for _ in cells:
        whole = np.tensordot(whole, to_even, (1 + d, 0))
    return whole.transpose(0, *(1 + np.arange(2 * d).reshape(2, d).T.ravel())).reshape(-1, *(n * k for n in cells))
