"""What the potentials hold: where each pixel goes, and so the densities on the way."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices, Singles
from fenicsbary.kernels.jit import call
from fenicsbary.kernels.pixels.deposit import PATCH, Boxes, Ground, add_rows, deposit_kernel, scratch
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

    @cached_property
    def reach(self) -> Array:
        """(field, row, 2): the least and the largest shift along the first axis of any face of a row's boxes."""
        across, bounds = tuple(range(2, self.shifts.ndim - 1)), []
        for extreme, margin in ((np.fmin, -0.5), (np.fmax, 0.5)):
            rows = extreme.reduce(self.shifts[:, 0], axis=across).astype(np.float64)
            bounds.append(extreme(extreme(rows[:, :-2], rows[:, 2:]), rows[:, 1:-1]) + margin)
        return np.nan_to_num(np.stack(bounds, axis=-1)).clip(-1e9, 1e9)


class Way(NamedTuple):
    flow: Displacement
    whole: Array  # the side's masses
    sole: Singles  # the part of them that goes to torn pixels of the other side


class Move(NamedTuple):
    """The boxes of a side, moved by t times their shifts, with the masses that `blend` gives as in `Boxes`."""

    way: Way
    t: float
    blend: tuple[float, float]
    sign: float = 1.0  # of the momentum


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


def moved(grid: PixelGeometry, moves: Sequence[Move], shape: tuple[int, ...], with_momentum: bool = False) -> Array:
    """(field, pixel, 1 or 1 + axes): the masses and momenta that land on this rank's run of a grid of that `shape`.

    One rank puts its boxes down in place. Several keep the patches that they reach, and hand those to their owners:
    the rows that a slab's boxes reach are many times its own, but mostly stay empty. Collective.
    """
    fields, plane, width = len(moves[0].way.sole), math.prod(shape[1:]), 1 + len(shape) * with_momentum
    reach, threads = _reach(grid, moves, shape[0]), grid.threads_for(4 * moves[0].way.sole.size)
    first, last = (int(reach.min()), int(reach.max())) if reach.size else (0, 0)
    if has_patches := grid.comm.size > 1:
        count = (last - first) * plane // PATCH + 2  # Only the patches in use take memory.
        grounds = [
            (i, Ground(first, last, np.zeros(count * PATCH * width), np.zeros(count + 1, np.int32)))
            for i in range(fields)
        ]
    else:
        # Threads take rows of the result and not of the boxes, so that each sum is taken in one order.
        cuts = first + shares(last - first, math.ceil(2 * threads / fields) if threads > 1 else 1)
        out, none = np.zeros((fields, shape[0], plane * width)), np.zeros(0, np.int32)
        grounds = [
            (i, Ground(low, high, out[i, low:high].reshape(-1), none))
            for low, high in pairwise(cuts.tolist())
            for i in range(fields)
        ]
    deposit, axes, tasks = deposit_kernel(len(shape), with_momentum, has_patches), _axes(grid, shape), iter(grounds)

    def run(_: int) -> None:
        work = scratch(max(shape))
        for i, ground in tasks:
            for (way, t, blend, sign), ends in zip(moves, reach[:, i]):
                if len(near := np.flatnonzero((ends[:, 0] < ground.high) & (ends[:, 1] > ground.low))):
                    stacks = way.whole[min(i, len(way.whole) - 1)], way.sole[i], way.flow.is_torn[i]
                    whole, sole, torn = (
                        np.require(a, None, ["C", "W"]).reshape(len(a), -1, a.shape[-1]) for a in stacks
                    )
                    shifts = way.flow.shifts[i].reshape(len(shape) + 1, -1)
                    boxes = Boxes(whole, sole, torn, blend, shifts, axes, sign * grid.spacing)
                    call(deposit, boxes, t, near[0], near[-1] + 1, ground, work)

    grid.pool.map(run, range(threads))
    if has_patches:
        return _with_owners(grid.comm, [ground for _, ground in grounds], plane, shape[0] * plane, width)
    return out.reshape(fields, -1, width)


def _axes(grid: PixelGeometry, shape: tuple[int, ...]) -> Indices:
    """`Boxes.axes`."""
    axes, strides = np.array([[0, 0, 1, 1, 0]] * 3), np.cumprod([1, *(n + 2 for n in grid.shape[:0:-1])])[::-1]
    offsets = [grid.mine.start, 0, 0][: len(shape)]
    axes[[0, 1, 2] if len(shape) == 3 else [0, 2]] = np.transpose([strides, offsets, grid.shape, shape, grid.wraps])
    return axes


def _reach(grid: PixelGeometry, moves: Sequence[Move], count: int) -> Indices:
    """(move, field, row, 2): the range, among `count` rows, within which the boxes of each of this rank's rows land."""
    rows = np.arange(grid.mine.start, grid.mine.stop)[:, None] + [0, 1]
    ends = np.array([rows + move.t * move.way.flow.reach for move in moves]) * (count / grid.shape[0])
    reach = np.floor(ends).astype(np.int64) + np.array([-1, 2])
    if grid.wraps[0]:
        reach[(reach[..., 0] < 0) | (reach[..., 1] > count)] = 0, count
    return reach.clip([0, 1], [count - 1, count])


def _with_owners(comm: MPI.Intracomm, grounds: Sequence[Ground], plane: int, size: int, width: int) -> Array:
    """(field, pixel, `width`): the sums over all ranks' patches, on this rank's run of `size` pixels."""
    runs, fields = shares(size, comm.size), len(grounds)
    # A patch on the border between two runs goes to both.
    starts, stops, origin = runs[:-1] // PATCH, -(-runs[1:] // PATCH), grounds[0].low * plane // PATCH
    reached = [np.flatnonzero(ground.places[:-1]) for ground in grounds]
    messages = []
    for start, stop in zip(starts - origin, stops - origin):
        patches = [own[slice(*np.searchsorted(own, (start, stop)))] for own in reached]
        keys = np.concatenate([i * (stop - start) + own - start for i, own in enumerate(patches)])
        values = np.empty((len(keys), PATCH * width))
        for ground, own, part in zip(grounds, patches, np.split(values, np.cumsum([len(own) for own in patches]))):
            ground.flat.reshape(-1, PATCH * width).take(ground.places[own] - 1, 0, part, "clip")
        messages.append((keys, values))
    count, offset = (stops - starts)[comm.rank], runs[comm.rank] % PATCH
    sums = np.zeros((fields * count, PATCH * width))
    for keys, values in comm.alltoall(messages):
        call(add_rows, keys, np.require(values, None, ["C", "W"]), sums)
    return sums.reshape(fields, count * PATCH, width)[:, offset : offset + np.diff(runs)[comm.rank]]


def in_runs(comm: MPI.Intracomm, whole: Array) -> Array:
    """This rank's run of the pixels of `whole` (..., pixel)."""
    runs = shares(whole.shape[-1], comm.size)
    return whole[..., runs[comm.rank] : runs[comm.rank + 1]]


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
        """(field, 1 or 1 + axes, pixel): the masses at time t and their momenta, on this rank's run of `shape`.

        The boxes of each side weigh the more, the nearer t is to it. What leaves a torn pixel is moved from its other
        end alone. Mass between two torn pixels is shared like that between two whole ones.
        """
        (there, back), t = self._both_ways(grid), float(t)
        moves = Move(there, t, (1 - t, t)), Move(back, 1 - t, (t, 1 - t), -1.0)
        return moved(grid, [m for m in moves if m.t < 1 or m.way.sole.any()], shape, with_momentum).swapaxes(1, 2)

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
