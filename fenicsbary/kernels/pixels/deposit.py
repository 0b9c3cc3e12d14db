"""Moving pixels as boxes, and sharing each among the pixels that it then covers."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fenicsbary.kernels.jit import kernel, subroutine

# The boxes of so many pixels in a line are worked out together, in loops that the compiler turns into vector code.
TILE = 64
# Where a grid is held only in part, it is held in patches of so many pixels in a row.
PATCH = 8


class Boxes(NamedTuple):
    """One field of a slab (x, y, z). A plane has one y.

    A box has the mass a `whole` + b `sole` for the `blend` (a, b), or a `sole` if its pixel `is_torn`.
    """

    whole: Any
    sole: Any
    is_torn: Any
    blend: tuple[float, float]
    shifts: Any  # (axis, pixel): flat, with a rim of one pixel, and with the pixels' whole masses as its last row
    # For x, y and z: the stride of `shifts`, the place of the slab in its grid, that grid's length, the length of the
    # grid that they land on, and whether it is periodic.
    axes: Any
    units: Any  # of the momentum along each axis


class Ground(NamedTuple):
    """The rows of a grid from `low` to `high`. What lands on others is left out."""

    low: int
    high: int
    flat: Any  # (pixel, mass and momentum)
    # Empty if `flat` has all their pixels. Else it has patches, in the order in which they were first reached. This
    # then has each patch's place there, from 1, and at its end their count. It begins with the patch of row `low`.
    places: Any


class Scratch(NamedTuple):
    masses: Any  # (TILE,)
    ends: Any  # (3, TILE): where a box begins along an axis, the reciprocal of its length, and its tilt
    first: Any  # (axis, TILE): the first pixel that it covers
    counts: Any  # (axis, TILE): and how many
    cover: Any  # (axis, pixel covered, TILE): the share of its mass in each


def scratch(longest: int) -> Scratch:
    first, counts = np.zeros((2, 3, TILE), np.int64)
    return Scratch(np.empty(TILE), np.empty((3, TILE)), first, counts, np.empty((3, longest + 2, TILE)))


@subroutine
def _faces(before: float, shift: float, after: float) -> tuple[float, float]:
    """The shifts of a pixel's two faces, from those of its centre and its neighbours', which are NaN if empty.

    Neighbours agree on their common face, so the boxes tile and leave no moiré. They part where the map tears.
    """
    low, high = shift - before, after - shift
    if low != low:
        low = min(high, 1.0) if high == high else 0.0
    if high != high:
        high = min(low, 1.0)
    low, high = min(low, 1 + 2 * max(high, 0.0)), min(high, 1 + 2 * max(low, 0.0))
    return shift - max(low, -1.0) / 2, shift + max(high, -1.0) / 2


@subroutine
def _tilt(before: float, mass: float, after: float) -> float:
    """Half the slope of the mass across a pixel, over its mean. It makes no new extremum, and is 0 beside a NaN."""
    low, high = mass - before, after - mass
    slope = math.copysign(min(abs(low + high) / 4, min(abs(low), abs(high))), low) / mass
    return slope if low * high > 0 else 0.0


@subroutine
def _within(x: float, low: float, high: float) -> float:
    """Also for a NaN, which must not become an index."""
    return min(x, high) if x > low else low


def _cover(boxes: Boxes, a: int, shifts: Any, at: int, index: int, size: int, t: float, work: Scratch) -> None:
    """Fill in `work` along the axis a, for `size` pixels from `at`. The first has that `index` along the axis."""
    axis = boxes.axes[a]
    stride, offset, n, count, wraps = axis[0], axis[1], axis[2], axis[3], axis[4]
    before, here, after, own = shifts[at - stride :], shifts[at:], shifts[at + stride :], boxes.shifts[-1]
    lows, shares, tilts, first, counts = work.ends[0], work.ends[1], work.ends[2], work.first[a], work.counts[a]
    # On a periodic axis the boxes are not yet brought back into the first turn.
    least, most, scale, along = -1e9 * wraps, 1e9 if wraps else float(count), count / n, 1.0 * (a == 2)
    for k in range(size):
        x = offset + index + along * k
        low, high = _faces(before[k], here[k], after[k])
        # Mass that stays by a wall stays on it.
        low = 0.0 if (wraps == 0) & (x == 0) & (low < 0.5) else low
        high = 0.0 if (wraps == 0) & (x == n - 1) & (high > -0.5) else high
        low = _within((x + t * low) * scale, least, most - 1e-6)
        high = _within((x + 1 + t * high) * scale, low + 5e-7, min(most, low + count))
        start = np.floor(low)
        lows[k], shares[k] = low - start, 1 / (high - low)
        first[k], counts[k] = np.int32(start), np.int32(min(np.floor(high) + 1, most) - start)
    before, here, after, widest = own[at - stride :], own[at:], own[at + stride :], 2
    for k in range(size):
        tilts[k], widest = _tilt(before[k], here[k], after[k]), max(widest, counts[k])
    for m in range(widest):
        cover = work.cover[a, m]
        for k in range(size):
            below, above = _within((m - lows[k]) * shares[k], 0.0, 1.0), min((m + 1 - lows[k]) * shares[k], 1.0)
            cover[k] = max((above - tilts[k] * above * (1 - above)) - (below - tilts[k] * below * (1 - below)), 0.0)
    if wraps:
        for k in range(size):
            first[k] %= count


_cover = subroutine(_cover, inline=False)


@cache
def deposit_kernel(dimension: int, with_momentum: bool, has_patches: bool) -> Any:
    width = 1 + dimension * with_momentum

    def deposit(boxes: Boxes, t: float, start: int, stop: int, ground: Ground, work: Scratch) -> None:
        """Add the boxes of the rows from `start` to `stop`, moved by t times their shifts, to the `ground`."""
        (a, b), shifts, masses, (low, high, flat, places) = boxes.blend, boxes.shifts, work.masses, ground
        long, wide, deep = boxes.axes[0, 3], boxes.axes[1, 3], boxes.axes[2, 3]
        origin = np.uint64(low * wide * deep // PATCH * PATCH if has_patches else low * wide * deep)
        units = (boxes.units[0], boxes.units[1], boxes.units[dimension - 1])
        first, counts, cover, length = work.first, work.counts, work.cover, boxes.whole.shape[2]
        for line in range(start * boxes.whole.shape[1], stop * boxes.whole.shape[1]):
            i, j = divmod(line, boxes.whole.shape[1])
            for z in range(0, length, TILE):
                whole, sole, is_torn = boxes.whole[i, j][z:], boxes.sole[i, j][z:], boxes.is_torn[i, j][z:]
                size, filled = min(TILE, length - z), 0
                for k in range(size):
                    masses[k] = a * sole[k] if is_torn[k] else a * whole[k] + b * sole[k]
                    filled += masses[k] != 0
                if not filled:
                    continue
                at = (i + 1) * boxes.axes[0, 0] + (j + 1) * boxes.axes[1, 0] + z + 1
                _cover(boxes, 0, shifts[0], at, i, size, t, work)
                filled = 0
                for k in range(size):
                    end = first[0, k] + counts[0, k]
                    filled += (masses[k] != 0) & ((first[0, k] < high) & (end > low) | (end > long))
                if not filled:
                    continue
                if dimension == 3:
                    _cover(boxes, 1, shifts[1], at, j, size, t, work)
                _cover(boxes, 2, shifts[dimension - 1], at, z, size, t, work)
                for k in range(np.uint64(size)):
                    if masses[k] == 0:
                        continue
                    here, top, left = np.uint64(at) + k, first[0, k], first[2, k]
                    u, v = shifts[0, here] * units[0], shifts[1, here] * units[1]
                    velocity = u, v, shifts[2, here] * units[2] if dimension == 3 else 0.0
                    # Few boxes are longer than two pixels, and a loop over so few costs more than its work.
                    near, far = np.uint64(left), _wrapped(left + 1, deep)
                    in_near, in_far, longest = cover[2, 0, k], cover[2, 1, k], counts[2, k]
                    for p in range(counts[0, k]):
                        x, in_row = _wrapped(top + p, long), masses[k] * cover[0, p, k]
                        if not low <= np.int64(x) < high:
                            continue
                        for q in range(counts[1, k] if dimension == 3 else 1):
                            y = _wrapped(first[1, k] + q, wide) if dimension == 3 else np.uint64(0)
                            in_line = in_row * cover[1, q, k] if dimension == 3 else in_row
                            base = (x * np.uint64(wide) + y) * np.uint64(deep) - origin
                            _add(flat, _place(base + near, places, has_patches), width, in_line * in_near, velocity)
                            _add(flat, _place(base + far, places, has_patches), width, in_line * in_far, velocity)
                            for r in range(2, longest):
                                pixel = _place(base + _wrapped(left + r, deep), places, has_patches)
                                _add(flat, pixel, width, in_line * cover[2, r, k], velocity)

    return kernel(deposit, repr((dimension, with_momentum, has_patches)))


@subroutine
def _place(pixel: np.uint64, places: Any, has_patches: bool) -> np.uint64:
    """Where a pixel is in `Ground.flat`."""
    if not has_patches:
        return pixel
    patch = pixel // np.uint64(PATCH)
    if not places[patch]:
        places[-1] += 1
        places[patch] = places[-1]
    return np.uint64(places[patch] - 1) * np.uint64(PATCH) + pixel % np.uint64(PATCH)


@subroutine
def _add(flat: Any, pixel: np.uint64, width: int, mass: float, velocity: tuple[float, float, float]) -> None:
    at = pixel * np.uint64(width)
    flat[at] += mass
    if width > 1:
        flat[at + np.uint64(1)] += mass * velocity[0]
        flat[at + np.uint64(2)] += mass * velocity[1]
    if width > 3:
        flat[at + np.uint64(3)] += mass * velocity[2]


@subroutine
def _wrapped(index: int, count: int) -> np.uint64:
    """Of an index within two turns."""
    return np.uint64(index - count if index >= count else index)


@kernel
def add_rows(rows: Any, values: Any, sums: Any) -> None:
    """sums[rows] += values, in one pass."""
    for n in range(len(rows)):
        for k in range(values.shape[1]):
            sums[rows[n], k] += values[n, k]
