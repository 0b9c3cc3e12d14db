"""Where to cut each input open, so that transport on a circle becomes transport on a line.

Let Qᵢ be the quantile functions, continued by Q(q + 1) = Q(q) + period. The cost is the least over the turns θ of

    J(θ) = Σᵢ wᵢ/2 ∫₀¹ (Qᵢ(q + θᵢ) − Q̄(q))² dq,      where Q̄(q) = Σᵢ wᵢ Qᵢ(q + θᵢ).

Delon, Salomon and Sobolevski (2010) show that this is convex for two inputs. For more it is a sum over all pairs, and
so is convex too. Its slope in θᵢ is wᵢ ∫ (Qᵢ − Q̄) dQᵢ, which jumps where the gaps of two inputs meet.
"""

from collections.abc import Sequence

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.static.line import Distribution, Quantiles, most_pieces, quantiles, tabulated

# A slope below this, in periods², counts as none. Between two ways round that are equal so far, mass goes upwards.
_TIE = 1e-13
# The shares of evenly spread mass that fill the gaps, one after the other.
_FLOORS = 10.0 ** -np.arange(1, 9)
_NEWTON_STEPS = 30


def exact(ends: Sequence[Distribution], weights: Array, is_distance: bool, pixels: int, is_periodic: bool) -> Quantiles:
    """On a line or a circle of so many pixels. `ends` are the inputs and then, for a distance, the targets."""
    count, turns = len(weights), None
    if is_periodic and (is_distance or count == 2):
        sources, targets = ends[: len(ends) // 2], ends[len(ends) // 2 :]
        turns = np.array([0.0] * len(sources) + [_turn(*pair, pixels) for pair in zip(sources, targets, strict=True)])
    elif is_periodic:
        turns = _turns(ends, weights, pixels)
    return quantiles(ends, weights, is_distance, pixels, turns)


def _turn(source: Distribution, target: Distribution, period: float) -> float:
    """Of the target, by bisection to the last bit."""
    if source.width == target.width and np.array_equal(np.r_[source[:2]], np.r_[target[:2]]):
        return 0.0
    turn, most = 0.0, len(source.below) + 2 * len(target.below)
    for step in 0.5 ** np.arange(1, 54):
        places = tabulated([source, target.turned(turn, period)], most)[1] / period
        ours, theirs = np.c_[places, places[:, 0] + 1]
        shifts = theirs - ours
        turn += step if (shifts[:-1] + shifts[1:]) @ np.diff(theirs) <= _TIE else -step
    return turn


def _turns(ends: Sequence[Distribution], weights: Array, period: float) -> Array:
    """A floor of mass in the gaps, and as much width for the samples, make J smooth enough for Newton's method.

    The turns are followed as the floor is lowered. Near 0 they are linear in it, which predicts each start, and in the
    end the turns without a floor.
    """
    corners = [_corners(end, period) for end in ends]
    most = most_pieces(len(ends), max(len(levels) for levels, _ in corners))
    turns = last = np.zeros(len(ends))
    for floor in _FLOORS:
        graphs = [
            ((1 - floor) * levels + floor * places, (1 - floor) * places + floor * levels) for levels, places in corners
        ]
        found = _newton(graphs, weights, turns, 1e-3 * floor, most)
        change, last = (found - last) * (floor < _FLOORS[0]), found
        turns = found + change / 10
    return np.asarray(last + change / 9)


def _corners(end: Distribution, period: float) -> tuple[Array, Array]:
    """The levels and the places, in periods, of the corners of its quantile function over one turn."""
    if end.width:
        return end.below[:-1], end.starts / period
    return np.c_[end.below[:-1], end.below[1:]].ravel(), end.starts.repeat(2) / period


def _newton(graphs: Sequence[tuple[Array, Array]], weights: Array, turns: Array, tolerance: float, most: int) -> Array:
    slopes, curvature = _derivatives(graphs, weights, turns, most)
    for _ in range(_NEWTON_STEPS):
        # Turning all alike changes nothing, so the weighted mean of the steps is held at 0.
        step = -np.linalg.solve(curvature + weights, slopes)
        if (length := abs(step).max()) <= tolerance:
            return np.asarray(turns + step)
        step /= max(4 * length, 1)
        # J is convex along the step. Bisection finds a place where it still falls, but at most half as steeply.
        first, low, high, share = (weights * step) @ slopes, 0.0, 1.0, 1.0
        while True:
            slopes, curvature = _derivatives(graphs, weights, turns + share * step, most)
            ratio = (weights * step) @ slopes / first
            if -1e-3 <= ratio <= 0.5 or (high - low) * abs(step).max() <= tolerance or (share == 1 and ratio > 0):
                break
            low, high = (share, high) if ratio > 0 else (low, share)
            share = (low + high) / 2
        turns = turns + share * step
    return turns


def _derivatives(graphs: Sequence[tuple[Array, Array]], weights: Array, turns: Array, most: int) -> tuple[Array, Array]:
    """The gradient of J and its Hessian, with each row divided by its weight."""
    knots = np.unique(np.concatenate([(levels - turn) % 1 for (levels, _), turn in zip(graphs, turns, strict=True)]))
    knots = np.append(knots[:: -(-len(knots) // most)], knots[0] + 1)
    table = np.empty((len(graphs), len(knots)))
    for row, (levels, places), turn in zip(table, graphs, turns, strict=True):
        whole, rest = divmod(knots[0] + turn - levels[0], 1)
        levels, places = (np.concatenate([part, part + 1, part[:1] + 2]) for part in (levels, places))
        row[:] = whole + np.interp(knots + (levels[0] + rest - knots[0]), levels, places)
    rises = np.diff(table)
    table -= weights @ table
    links = (rises / np.maximum(np.diff(knots), 1e-15)) @ rises.T * weights
    return np.vecdot(rises, table[:, :-1] + table[:, 1:]) / 2, np.diag(links.sum(axis=1)) - links
