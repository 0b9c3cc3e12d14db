"""What the potentials hold: where each pixel goes, and so the densities on the way."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Singles
from fenicsbary.kernels.jit import call
from fenicsbary.kernels.pixels.deposit import deposit
from fenicsbary.methods.static.debias import FAINT
from fenicsbary.methods.static.dual import Side
from fenicsbary.methods.static.geometry import Measure
from fenicsbary.methods.static.pixels.geometry import PixelGeometry
from fenicsbary.methods.static.pixels.transform import push, soft
from fenicsbary.runtime.ranks import shares

# soft(u + δy) has the mean of where a pixel goes as its slope in δ, and the variance as its curvature.
_TILT = 0.004
# A pixel whose mass parts further than this, in pixels², cannot be moved as one box.
_TORN = 12.0


@dataclass(frozen=True, eq=False)
class Displacement:
    """The pixels of one side as boxes that move to the other."""

    # (field, axis, x, y[, z]) in pixels: NaN where there is no mass, and on a rim of one pixel. The masses come last.
    shifts: Singles
    is_torn: NDArray[np.bool_]

    @property
    def inner(self) -> Singles:
        return self.shifts[:, :, *[slice(1, -1)] * (self.shifts.ndim - 2)]


class Way(NamedTuple):
    flow: Displacement
    whole: Array  # the side's masses
    sole: Singles  # the part of them that goes to torn pixels of the other side

    def masses(self, t: float, field: int) -> Array:
        """What it moves to time t. Mass between two torn pixels is shared like that between two whole ones."""
        whole, sole = self.whole[min(field, len(self.whole) - 1)], self.sole[field].astype(np.float64)
        return np.where(self.flow.is_torn[field], (1 - t) * sole, (1 - t) * whole + t * sole)


def flow(grid: PixelGeometry, own: Side, other: Side) -> Displacement:
    """The mean of where each pixel goes, less the mean of where it goes in the plan from its side to itself."""
    count, d, measure = len(own.potentials), len(grid.shape), Measure(grid, own.masses)
    spans = measure.spans_for(count)
    shifts = np.full((count, d + 1, *(n + 2 for n in grid.local_shape)), np.nan, dtype=np.float32)
    found = Displacement(shifts, np.empty(own.potentials.shape, dtype=bool))
    level, at_rest = soft(other.potentials, grid, spans), soft(own.scaling, grid, measure.spans)
    variance = np.zeros(level.shape, dtype=np.float32)

    def record(shift: Singles, variance: Singles, masses: Array, *values: Array) -> None:
        up, down, level, own_up, at_rest = values
        np.copyto(shift, ((up - down) / 2 - (own_up - at_rest)) / tilt, where=masses > 0, casting="same_kind")
        np.add(variance, (up + down - 2 * level) / _TILT**2, out=variance, where=masses > 0, casting="same_kind")

    for axis in range(d):
        tilt = _TILT * math.sqrt(grid.sharpness[axis])
        up, down = (soft(other.potentials, grid, spans, tilts=slope * np.eye(d)[axis]) for slope in (tilt, -tilt))
        own_up = soft(own.scaling, grid, measure.spans, tilts=tilt * np.eye(d)[axis])
        grid.by_rows(record, found.inner[:, axis], variance, own.masses, up, down, level, own_up, at_rest)
        del up, down, own_up
    found.inner[:, d] = own.masses
    np.greater(variance, _TORN, out=found.is_torn)
    for axis in np.flatnonzero(grid.wraps).tolist():
        along = np.moveaxis(shifts, 2 + axis, 0)
        along[0], along[-1] = along[-2], along[1]
    if grid.comm.size > 1:
        rank, rows, size = grid.comm.rank, grid.rows, grid.shape[0]
        # The ranks with no rows are the last ones.
        below = rank - 1 if 0 < rows[rank] < size else MPI.PROC_NULL
        above = rank + 1 if rows[rank + 1] < size else MPI.PROC_NULL
        if grid.wraps[0]:
            last = int(np.searchsorted(rows, size)) - 1
            below, above = last if rank == 0 else below, 0 if rank == last else above
        for sent, to, ghost, source in ((1, below, -1, above), (-2, above, 0, below)):
            row = grid.comm.sendrecv(shifts[:, :, sent], to, source=source)
            shifts[:, :, ghost] = np.nan if row is None else row
    return found


def carried(grid: PixelGeometry, other: Side, masses: Array) -> Array:
    """Part of one side's masses, where the plan takes them on the other."""
    is_some = grid.largest(masses) > 0
    return push(other.potentials, grid, Measure(grid, masses))[1] if is_some else np.broadcast_to(0.0, masses.shape)


def moved(grid: PixelGeometry, flow: Displacement, masses: Callable[[int], Array], t: float, out: Array) -> None:
    """Add this rank's boxes, with each field's `masses`, to the whole box `out` (field, 1 or 1 + axes, x, y[, z])."""
    d, rim = len(grid.shape), flow.shifts.shape[2:]
    axes = np.zeros((3, 4), dtype=np.int64)
    axes[3 - d :, 0], axes[3 - d, 1], axes[3 - d :, 2] = np.cumprod([1, *rim[:0:-1]])[::-1], grid.mine.start, grid.shape
    axes[3 - d :, 3], solid = grid.wraps, [1] * (3 - d)

    def run(part: slice) -> None:
        scratch = np.empty((3, max(out.shape) + 1)), np.empty((3, 2), dtype=np.int64)
        for i in range(part.start, part.stop):
            boxes = masses(i).reshape(*solid, *grid.local_shape), flow.shifts[i].reshape(d + 1, -1), float(t), axes
            call(deposit, *boxes, out[i].reshape(-1, *solid, *out.shape[2:]), *scratch)

    grid.split(run, len(out), 4 * flow.is_torn.size)


def in_runs(comm: MPI.Intracomm, whole: Array, is_partial: bool) -> Array:
    """This rank's run of the pixels of `whole` (..., pixel), summed over the ranks if each has only a part."""
    runs = shares(whole.shape[-1], comm.size)
    if not is_partial:
        return whole[..., runs[comm.rank] : runs[comm.rank + 1]]
    mine = np.empty((*whole.shape[:-1], np.diff(runs)[comm.rank]))
    for index in np.ndindex(whole.shape[:-1]):
        comm.Reduce_scatter(whole[index], mine[index], np.diff(runs).tolist())
    return mine


@dataclass(frozen=True, eq=False)
class Coupling:
    """The plans between two sides. Methods are collective, and take `grid` again, with threads."""

    grid: PixelGeometry
    start: Side
    end: Side

    def potential(self, grid: PixelGeometry, is_end: bool) -> Array:
        """φ, whose gradient is the velocity. Beyond a side's mass it is the plain c-transform."""
        own, other = (self.end, self.start) if is_end else (self.start, self.end)
        floor = (math.log(FAINT * grid.largest(own.masses)) + grid.log_kernel_sum) / 2
        values = soft(other.potentials, grid)
        values -= np.maximum(soft(own.scaling, grid), floor)
        values *= -grid.variance if is_end else grid.variance
        return values

    def forward(self, grid: PixelGeometry) -> Displacement:
        if "forward" not in self._found:
            self._found["forward"] = flow(grid, self.start, self.end)
        forward: Displacement = self._found["forward"]
        return forward

    def between(self, grid: PixelGeometry, t: float, shape: tuple[int, ...], with_momentum: bool) -> Array:
        """This rank's share (field, 1 or 1 + axes, *shape) of the masses at time t, and of their momenta.

        The boxes of each side weigh the more, the nearer t is to it. What leaves a torn pixel is moved from its other
        end alone.
        """
        out = np.zeros((len(self.start.potentials), 1 + with_momentum * len(shape), *shape))
        for way, time in zip(self._both_ways(grid), (t, 1 - t), strict=True):
            if time < 1 or way.sole.any():
                moved(grid, way.flow, partial(way.masses, time), time, out)
            out[:, 1:] *= -1
        out[:, 1:] *= grid.spacing.reshape(-1, *[1] * len(shape))[: out.shape[1] - 1]
        return out

    def _both_ways(self, grid: PixelGeometry) -> list[Way]:
        if "ways" not in self._found:
            sides, flows = (self.start, self.end), (self.forward(grid), flow(grid, self.end, self.start))
            self._found["ways"] = [
                Way(ours, own.masses, carried(grid, own, other.masses * theirs.is_torn).astype(np.float32))
                for own, other, ours, theirs in zip(sides, sides[::-1], flows, flows[::-1], strict=True)
            ]
        ways: list[Way] = self._found["ways"]
        return ways

    @cached_property
    def _found(self) -> dict[str, Any]:
        return {}
