"""Samples and pixels as points with masses, and those points pooled into ever smaller blocks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array, Indices

_FIRST = 64  # blocks on the coarsest level
# Where not every point can have a block, this share of the blocks is halved in each pass: those with most inertia.
_WIDEST = 0.6


class Points(NamedTuple):
    """Distinct places, each with some mass."""

    positions: Array  # (point, axis)
    masses: Array
    sides: Array | None = None  # (point, axis), if they are the centres of flat boxes


class Blocks(NamedTuple):
    """Blocks that follow each other are mostly neighbours."""

    centres: Array  # (block, axis): of mass
    masses: Array
    variance: float  # the mean square of the distance from the mass to its block's centre
    labels: Indices  # (point,): the block of each

    def parents(self, coarser: "Blocks") -> Indices:
        """(block,): the coarser block that each lies in. They never fall."""
        parents = np.empty(len(self.masses), np.int64)
        parents[self.labels] = coarser.labels
        return parents


def of_samples(positions: Array, masses: Array) -> Points:
    """In lexical order, with repeats joined."""
    order = np.lexsort(positions.T[::-1])
    order = order[masses[order] > 0]
    firsts = np.flatnonzero(np.append(True, np.diff(positions[order], axis=0).any(axis=1)))
    return Points(positions[order[firsts]], np.add.reduceat(masses[order], firsts))


def of_pixels(masses: Array, spacing: Array, count: int) -> Points:
    """Pixels (x, y, z), cut into about so many parts or left whole. The heavier a pixel is, the finer it is cut.

    That is by the power of the density which gives the least variance.
    """
    pixels, d = np.argwhere(masses > 0), masses.ndim
    masses = masses[masses > 0]
    wanted = masses ** (d / (d + 2))
    wanted *= count / wanted.sum()
    # A side that is shorter than the parts is left whole, so the longer ones are cut into all the more.
    longest = np.sort(spacing)[::-1].cumprod()
    lengths = ((longest / wanted[:, None]) ** (1 / np.arange(1, d + 1))).max(axis=1)
    cuts = np.maximum(np.rint(spacing / lengths[:, None]), 1).astype(np.int64)
    pixel, number = ranges(cuts.prod(axis=1))
    cuts, places = cuts[pixel], pixels[pixel].astype(np.float64)
    for axis in range(d):
        number, part = np.divmod(number, cuts[:, axis])
        places[:, axis] += (part + 0.5) / cuts[:, axis]
    return Points(places * spacing, masses[pixel] / cuts.prod(axis=1), spacing / cuts)


def ranges(counts: Indices) -> tuple[Indices, Indices]:
    """All pairs (i, k) with k < counts[i]."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


def levels(points: Points, most: int) -> Iterator[Blocks]:
    """Each has up to about four times the blocks of the one before. The last has `most`, or one for each point.

    A block is halved at its centre of mass, across its widest axis. That soon gives a far outlier a block of its own.
    """
    x, masses, total = np.ascontiguousarray(points.positions.T), points.masses, points.masses.sum()
    within = 0.0 if points.sides is None else float(masses @ np.vecdot(points.sides, points.sides) / 12 / total)
    is_pooled, labels, goal, every = len(masses) > most, np.zeros(len(masses), np.int64), _FIRST, np.arange(len(masses))
    while True:
        weights = np.bincount(labels, masses)
        # Taken from one of its own points, the centre of a block of one is that point to the last bit.
        (anchors := np.empty(len(weights), np.int64))[labels] = every
        offsets = x - x[:, anchors[labels]]
        means = np.array([np.bincount(labels, masses * row) for row in offsets]) / weights
        offsets -= means[:, labels]
        inertias = np.array([np.bincount(labels, masses * row**2) for row in offsets])
        inertia, count = inertias.sum(axis=0), len(weights)
        blocks = Blocks((x[:, anchors] + means).T, weights, within + float(inertia.sum() / total), labels)
        across = offsets[inertias.argmax(axis=0)[labels], every]
        # Beside a far heavier point, the centre may round to the block's upper end.
        is_upper = np.where(np.bincount(labels, across > 0)[labels] > 0, across > 0, across == 0)
        if is_pooled:
            widest = np.argsort(-inertia, kind="stable")[: min(round(_WIDEST * count), most - count)]
            is_upper &= np.isin(np.arange(count), widest)[labels]
        is_used = np.bincount(halves := 2 * labels + is_upper) > 0
        if is_used.sum() == count:
            yield blocks
            return
        # A level that is nearly the last would cost as much, and tell little.
        if goal <= count < min(most, len(masses)) / 2:
            yield blocks
            goal = 3 * count
        labels = (np.cumsum(is_used) - 1)[halves]
