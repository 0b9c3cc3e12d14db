"""Transport between two sets of points, without the matrix of all their costs.

It is solved along a few arcs from each point. The potentials then show which other arcs would be cheaper, and those
join for the next round. Coarser blocks of the points give the first arcs. A plan's cost lies above the truth, and the
gain of potentials that hold for all pairs lies below it, so their gap proves the answer.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.methods.static.points.blocks import Blocks, Points, levels, ranges
from fenicsbary.methods.static.points.cost import Cost
from fenicsbary.methods.static.points.interior import interior_point
from fenicsbary.methods.static.points.simplex import network_simplex

EXACT = 1e-9  # A gap of this share of the cost counts as none.
_ROUGH = 1e-4  # Between blocks this one does.
_ARCS = 6  # that each point offers in a round
_FEWEST_BLOCKS = 2500  # Fewer would often do for the distance, but not for the map.


class Matching(NamedTuple):
    """A plan between blocks of unit mass in all, and potentials that hold for every pair."""

    x: Blocks
    y: Blocks
    i: Indices  # (arc,)
    j: Indices
    masses: Array  # (2, arc): what leaves and what arrives. With growth, the rest fades or grows where it is.
    u: Array
    v: Array
    value: float  # the plan's cost, which is a squared distance
    gap: float  # by which that may be too high
    pooling: float = 0.0  # by about so much the cost differs from that between the points themselves
    round: int = 0  # on this level, from 1
    is_answer: bool = False  # whether this level is the last


def match(x: Points, y: Points, cost: Cost, most: int, accuracy: float, most_rounds: int) -> Iterator[Matching]:
    """The state after each round of each level. The last is the answer.

    Up to the `most` samples on a side are solved exactly. More, and pixels, are pooled into as many blocks as keep the
    cost to that `accuracy`, but no more than the `most`.
    """
    sides, coarser = (levels(x, most), levels(y, most)), None
    is_exact = [points.sides is None and len(points.masses) <= most for points in (x, y)]
    blocks = [next(side) for side in sides]
    while True:
        finer = [next(side, None) for side in sides]
        is_last, is_pooled = finer == [None, None], sum(each.variance for each in blocks) > 0
        has_enough = all(
            more is None or (not whole and len(each.masses) >= _FEWEST_BLOCKS)
            for each, more, whole in zip(blocks, finer, is_exact, strict=True)
        )
        tolerance = min(_ROUGH, accuracy / 10) if is_pooled else EXACT
        for count, found in enumerate(_rounds(blocks[0], blocks[1], cost, coarser, tolerance), 1):
            # The variance is what blocks lose if all their mass goes one way. The change shows whatever else they do.
            change = abs(found.value - coarser.value) / 2 if coarser and is_pooled else 0.0
            pooling = blocks[0].variance + blocks[1].variance + change
            is_answer = is_last or (has_enough and pooling <= accuracy * found.value)
            yield (found := found._replace(pooling=pooling, round=count, is_answer=is_answer))
            if count >= (most_rounds if is_answer else 2):  # A coarse level only finds the start of the next.
                break
        if found.is_answer:
            return
        coarser, blocks = found, [more or each for more, each in zip(finer, blocks, strict=True)]


def _rounds(x: Blocks, y: Blocks, cost: Cost, coarser: Matching | None, tolerance: float) -> Iterator[Matching]:
    a, b, m = x.masses, y.masses, len(y.masses)
    if coarser:
        u = cost.cheapest(x.centres, coarser.y.centres, coarser.v)[0]
        u, v, offered = _priced(x, y, cost, u)
        # To grow a share s of a mass, for want of an arc, costs about τs². Without growth every arc is needed.
        least = min(math.sqrt(coarser.value / cost.price) / 3, 0.15)
        arcs = np.union1d(used := _children(coarser, x, y, least), offered)
    else:
        u, v, arcs = np.zeros(len(a)), np.zeros(m), (used := np.arange(len(a) * m))
    last_gap = math.inf
    while True:
        i, j = np.divmod(arcs, m)
        shifts = cost.shifts(x.centres[i], y.centres[j])
        if cost.has_growth:
            is_near = cost.angles(shifts) < np.pi / 2
            i, j, shifts = i[is_near], j[is_near], shifts[is_near]
            flows, u = interior_point(a, b, i, j, cost.of(shifts), cost.price, tolerance / 10)
            u, v, offered = _priced(x, y, cost, np.minimum(u, 40 * cost.price))
            masses = np.stack([own[k] * flows / np.bincount(k, flows)[k] for own, k in ((a, i), (b, j))])
            # The last term is what round-off leaves between equal sets.
            value = scale = max(
                _growth_value(a, b, i, j, masses, cost.angles(shifts), cost.price) - 1e-20 * cost.price, 0
            )
            gap = value - float(a @ cost.gain(u) + b @ cost.gain(v))
            # An interior point leaves a trace on every arc.
            is_used = (masses > 1e-9 * np.stack([a[i], b[j]])).any(axis=0)
        else:
            # What the potentials leave of the costs has the same best plan, and keeps its digits beside far outliers.
            costs = cost.of(shifts)
            rest = np.maximum(costs - u[i] - v[j], 0)
            ceiling = 1e3 * rest[np.searchsorted(arcs, used)].max()
            flows, change = network_simplex(a, b, i, j, np.minimum(rest, ceiling) if ceiling else rest)
            u, v, offered = _priced(x, y, cost, u + change - np.median(u + change))
            masses, is_used = np.stack([flows, flows]), flows > 0
            value, gap, used = float(flows @ costs), float(flows @ (costs - u[i] - v[j])), arcs[is_used]
            # One far outlier can make nearly all of the cost, but the others must find their partners too.
            scale = min(value, float(np.median(costs[is_used])) or value)
        gap = min(max(gap, 0.0), value)
        count, arcs = len(arcs), np.union1d(arcs, offered)
        is_settled = gap <= tolerance * scale + 1e-15 * value or (len(arcs) == count and gap > last_gap / 2)
        yield Matching(x, y, i[is_used], j[is_used], masses[:, is_used], u, v, value, gap)
        if is_settled:
            return
        last_gap = gap


def _priced(x: Blocks, y: Blocks, cost: Cost, u: Array) -> tuple[Array, Array, Indices]:
    """Potentials near u that hold for all pairs, and the cheapest arcs of each point, numbered i m + j."""
    n, m = len(x.masses), len(y.masses)
    # Where one side has far more points, each of them needs few arcs, and each of the others many.
    v, sources = cost.cheapest(y.centres, x.centres, u, _ARCS if m < 4 * n else _ARCS // 2)
    u, targets = cost.cheapest(x.centres, y.centres, v, _ARCS if n < 4 * m else _ARCS // 2)
    arcs = (sources * m + np.arange(m)[:, None])[sources >= 0], (np.arange(n)[:, None] * m + targets)[targets >= 0]
    return u, v, np.concatenate(arcs)


def _children(coarser: Matching, x: Blocks, y: Blocks, least: float) -> Indices:
    """The arcs between the parts of two blocks that a coarser plan joins, with the `least` share of either's mass."""
    is_kept = (coarser.masses >= least * np.stack([coarser.x.masses[coarser.i], coarser.y.masses[coarser.j]])).any(0)
    coarser = coarser._replace(i=coarser.i[is_kept], j=coarser.j[is_kept])
    counts = np.bincount(x.parents(coarser.x)), np.bincount(y.parents(coarser.y))
    firsts = [np.cumsum(count) - count for count in counts]
    arc, number = ranges(counts[0][coarser.i] * counts[1][coarser.j])
    i, j = np.divmod(number, counts[1][coarser.j[arc]])
    return np.asarray((firsts[0][coarser.i[arc]] + i) * len(y.masses) + firsts[1][coarser.j[arc]] + j)


def _growth_value(a: Array, b: Array, i: Indices, j: Indices, masses: Array, angles: Array, price: float) -> float:
    """The cost of pieces that move and grow, and of the points without an arc."""
    first, last = np.sqrt(masses)
    alone = np.delete(a, i).sum() + np.delete(b, j).sum()
    return price * float(((first - last) ** 2 + 4 * first * last * np.sin(angles / 2) ** 2).sum() + alone)
