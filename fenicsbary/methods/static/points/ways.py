"""From the ends' points to the way of each input's mass. It is all on one rank. Places count from the box's corner."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.methods.static.circle import exact
from fenicsbary.methods.static.line import Distribution, Quantiles
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.points.blocks import Blocks, Points, ranges
from fenicsbary.methods.static.points.cost import Cost
from fenicsbary.methods.static.points.matching import Matching
from fenicsbary.problem.pieces import Pieces
from fenicsbary.runtime.threads import ThreadPool


class Way(NamedTuple):
    pieces: Pieces
    sides: tuple[Array | float, Array | float]  # in pixels, of the boxes that the pieces are drawn as at t = 0 and 1
    potential: Callable[[bool], Array]  # from whether it is at the end, to φ on all the pixels
    square: float  # of the distance
    gap: float = 0.0  # by which further rounds may lower that
    loss: float = 0.0  # and by which it may be off, since points were pooled


def on_line(ends: Sequence[Points | Array], weights: Array, is_distance: bool, grid: PixelGrid) -> list[Way]:
    """Each end is samples or the masses of the pixels."""
    step, count = float(grid.spacing[0]), len(weights)
    parts = [
        Distribution.of(end.masses, end.positions[:, 0] / step) if isinstance(end, Points) else Distribution.of(end)
        for end in ends
    ]
    lines = exact(parts, weights, is_distance, grid.size, grid.periodic[0])
    masses, ways = np.diff(lines.levels)[::2], []
    widths = np.array([part.width for part in parts])
    for k, (start, end, cost) in enumerate(zip(lines.start, lines.end, lines.costs(), strict=True)):
        first, last = (step * (row[::2] + row[1::2])[:, None] / 2 for row in (start, end))
        pieces = Pieces(np.stack([masses, masses]), np.zeros(len(masses)), first, last - first)
        lengths = np.diff(start)[::2], np.diff(end)[::2]
        shares = 1 - widths[k], 1 - (widths[count + k] if is_distance else weights @ widths)
        sides = [(length + share).clip(1e-6, 1)[:, None] for length, share in zip(lengths, shares)]
        # A piece of samples has a length only if it was joined from several to save memory.
        loss = step * shares[0] * float(masses @ (lengths[0] * abs(pieces.shifts[:, 0])))
        potential = partial(_line_potential, lines, k, step)
        ways.append(Way(pieces, (sides[0], sides[1]), potential, 2 * step**2 * cost, 0.0, loss))
    return ways


def _line_potential(lines: Quantiles, field: int, step: float, is_end: bool) -> Array:
    own = replace(lines, start=lines.start[field, None], end=lines.end[field, None])
    return np.asarray(step**2 * own.potential(is_end)[0])


def scaled(found: Matching, masses: Array, cost: Cost) -> Array:
    """A way's square, gap and loss, if its ends have these two `masses`. With growth too, the best plan only scales."""
    figures = math.sqrt(masses.prod()) * np.array([found.value, found.gap, found.pooling])
    if cost.has_growth:
        figures[0] += cost.price * (math.sqrt(masses[0]) - math.sqrt(masses[1])) ** 2
    return figures


def along(
    found: Matching, x: Points, y: Points, masses: Array, weights: Array | None, cost: Cost, grid: PixelGrid
) -> list[Way]:
    """The way from x to y, which have these `masses` in all. With two `weights`, the way of each to their barycenter.

    That lies on the way between them.
    """
    figures, points, duals = scaled(found, masses, cost), (found.x.centres, found.y.centres), (found.u, found.v)
    if cost.has_growth:
        offset = cost.price / 2 * math.log(masses[0] / masses[1])
        duals = found.u + offset, found.v - offset
    cost = replace(cost, pool=ThreadPool())  # The way outlives the threads.
    pieces, sides = _pieces(found, x, y, cost, grid)
    pieces = pieces._replace(masses=pieces.masses * masses[:, None])
    if weights is None:
        return [Way(pieces, sides, partial(_potential, cost, grid, points, duals), *figures)]
    return [
        Way(whole.until(t), (1.0, 1.0), partial(_part_potential, cost, grid, points, duals, own, t), *t**2 * figures)
        for own, (whole, t) in enumerate(((pieces, weights[1]), (pieces.reversed(), weights[0])))
    ]


def _potential(cost: Cost, grid: PixelGrid, points: Sequence[Array], duals: Sequence[Array], is_end: bool) -> Array:
    """Each end's is the c-transform of the other's, which also holds where that end has no mass."""
    centres = (np.indices(grid.shape).reshape(len(grid.shape), -1).T + 0.5) * grid.spacing
    return cost.gain(cost.cheapest(centres, points[not is_end], duals[not is_end])[0]) * (0.5 if is_end else -0.5)


def _part_potential(
    cost: Cost, grid: PixelGrid, points: Sequence[Array], duals: Sequence[Array], own: int, t: float, is_end: bool
) -> Array:
    """To go the share t of a way in the same time takes t times its φ."""
    if is_end:
        return _potential(cost, grid, [points[own]], [cost.with_gain(t * cost.gain(duals[own]))], True)
    return t * _potential(cost, grid, points, duals, own == 1) * (-1 if own else 1)


def _pieces(
    found: Matching, x: Points, y: Points, cost: Cost, grid: PixelGrid
) -> tuple[Pieces, tuple[Array | float, Array | float]]:
    """A block's points share its arcs. If the other end is pooled too, they keep their places within the block."""
    i, j, masses = _with_every_block(found, cost)
    is_pooled = found.x.variance > 0, found.y.variance > 0
    # An arc is split among the points of x if that is pooled, and else of y. What only fades or grows has no choice.
    is_of_x = np.where(masses.all(axis=0), is_pooled[0], masses[0] > 0)
    parts = []
    for points, blocks, others, own, other, arcs in (
        (x, found.x, found.y, i, j, np.flatnonzero(is_of_x)),
        (y, found.y, found.x, j, i, np.flatnonzero(~is_of_x)),
    ):
        arc, member = _members(blocks, own[arcs])
        arc, here = arcs[arc], points.positions[member]
        block, partner = blocks.centres[own[arc]], others.centres[other[arc]]
        shifts = cost.shifts(block, partner) if blocks is found.x else -cost.shifts(partner, block)
        shifts = (shifts if all(is_pooled) else shifts + block - here) * masses[:, arc].all(axis=0)[:, None]
        sides = np.ones(here.shape) if points.sides is None else points.sides[member] / grid.spacing
        # A sample is drawn as one pixel. What does not end on one keeps its own size.
        far_sides = np.where(masses[:, arc].all(axis=0)[:, None], 1.0, sides)
        shares = masses[:, arc] * (points.masses[member] / blocks.masses[own[arc]])
        if blocks is found.x:
            parts.append((shares.T, here, shifts, sides, far_sides))
        else:
            parts.append((shares.T, np.where(shares[0, :, None] > 0, partner, here), -shifts, far_sides, sides))
    shares, starts, shifts, first, last = map(np.concatenate, zip(*parts, strict=True))
    return Pieces(shares.T, cost.angles(shifts), starts, shifts), (first, last)


def _with_every_block(found: Matching, cost: Cost) -> tuple[Indices, Indices, Array]:
    """The arcs, and one more for each block that has none.

    With growth, that block fades or grows where it is. Without, its mass was lost in round-off, and takes its best arc.
    """
    x, y = found.x, found.y
    i, j = np.setdiff1d(np.arange(len(x.masses)), found.i), np.setdiff1d(np.arange(len(y.masses)), found.j)
    if cost.has_growth:
        targets, sources = np.zeros_like(i), np.zeros_like(j)
        masses = np.c_[np.outer([1, 0], x.masses[i]), np.outer([0, 1], y.masses[j])]
    else:
        targets = cost.cheapest(x.centres[i], y.centres, found.v)[1][:, 0]
        sources = cost.cheapest(y.centres[j], x.centres, found.u)[1][:, 0]
        masses = np.tile(np.r_[x.masses[i], y.masses[j]], (2, 1))
    return np.r_[found.i, i, sources], np.r_[found.j, targets, j], np.c_[found.masses, masses]


def _members(blocks: Blocks, of_arcs: Indices) -> tuple[Indices, Indices]:
    """All pairs of an arc and a point in that arc's block."""
    counts = np.bincount(blocks.labels)
    arc, number = ranges(counts[of_arcs])
    return arc, np.argsort(blocks.labels, kind="stable")[(np.cumsum(counts) - counts)[of_arcs[arc]] + number]
