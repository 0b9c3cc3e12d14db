"""Limiters that keep a high-order transfer between grids within the nearby values, and keep each cell's mass."""

from collections.abc import Sequence
from math import prod

import numpy as np

from fenicsbary.arrays import Array, Indices


def clip_and_scale(
    low: Array, high: Array, lower: Array, upper: Array, weights: Sequence[Array], cells: Sequence[Indices]
) -> Array:
    """The low-order values `low`, corrected towards the high-order `high` as far as `lower` and `upper` allow.

    `weights` and `cells` give each entry's length and its cell, along each axis. After clipping, the mass that a cell
    gains and the mass that it loses differ; the larger of the two is scaled down to the other.
    """
    correction = np.clip(high, lower, upper) - low
    gains, losses = np.maximum(correction, 0), np.clip(-correction, 0, low)
    volumes = prod(np.ix_(*weights))
    gained, lost = gains * volumes, losses * volumes
    for axis, cell in reversed(list(enumerate(cells))):
        starts = np.searchsorted(cell, np.arange(cell[-1] + 1))
        gained, lost = np.add.reduceat(gained, starts, axis), np.add.reduceat(lost, starts, axis)
    moved = np.minimum(gained, lost)
    for change, total in ((gains, gained), (losses, lost)):
        share = moved / np.where(total > 0, total, 1)
        for axis, cell in enumerate(cells):
            share = share.take(cell, axis)
        change *= share
    return low - losses + gains


def limited_slope(left: Array, centre: Array, right: Array) -> Array:
    """The central slope, cut down so that the line stays between the neighbours (van Leer's limiter MC)."""
    a, b = 2 * (centre - left), 2 * (right - centre)
    return np.clip((a + b) / 4, np.minimum(np.maximum(a, b), 0), np.maximum(np.minimum(a, b), 0))


def window_extrema(values: Array, windows: Sequence[tuple[Indices, Indices]]) -> tuple[Array, Array]:
    """The least and the largest value in each window, given per axis by its first index and the one after its last."""
    lower = upper = values
    for axis, (first, stop) in enumerate(windows):
        least, largest = lower.take(first, axis), upper.take(first, axis)
        for offset in range(1, (stop - first).max()):
            index = np.minimum(first + offset, stop - 1)
            np.minimum(least, lower.take(index, axis), out=least)
            np.maximum(largest, upper.take(index, axis), out=largest)
        lower, upper = least, largest
    return lower, upper


def envelope(values: Array, positions: Sequence[Array]) -> tuple[Array, Array]:
    """Lower and upper bounds in the n + 1 gaps around the n points of each axis.

    They are the extremes of the values at a gap's corners, widened to allow for smooth extrema between the points.
    """
    below, above = np.zeros_like(values), np.zeros_like(values)
    for axis, x in enumerate(positions):
        if len(x) > 3:
            u = values.swapaxes(axis, 0)
            below.swapaxes(axis, 0)[...] += _headroom(-u, x)
            above.swapaxes(axis, 0)[...] += _headroom(u, x)
    windows = [(np.maximum(np.arange(-1, n), 0), np.minimum(np.arange(1, n + 2), n)) for n in values.shape]
    return np.maximum(window_extrema(values - below, windows)[0], 0), window_extrema(values + above, windows)[1]


def _headroom(u: Array, x: Array) -> Array:
    """How far a smooth function may rise above its samples `u` at `x`, along the first axis.

    A peak between two samples is smooth if both are concave (Colella and Sekora); at the rim of a plateau one is not.
    """
    gap = np.diff(x).reshape(-1, *[1] * (u.ndim - 1))
    rise = np.diff(u, axis=0)
    concavity = -np.diff(rise / gap, axis=0) / (gap[1:] + gap[:-1])
    bulge = np.minimum(concavity[1:], concavity[:-1]) * gap[1:-1] ** 2
    room = np.zeros_like(u)
    peak = np.maximum(bulge - abs(rise[1:-1]), 0) / 2
    room[1:-2] = peak
    room[2:-1] = np.maximum(room[2:-1], peak)
    # Towards the boundary, the last slope is extrapolated.
    room[0], room[-1] = np.maximum(-rise[0], 0), np.maximum(rise[-1], 0)
    return room
