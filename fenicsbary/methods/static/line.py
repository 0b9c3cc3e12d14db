"""On a line the answer is exact: mass keeps its order, and the barycenter's quantiles are the mean of the inputs'.

So it is on a circle, once each input has been cut open at the right place. Lengths are in pixels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fenicsbary.arrays import Array

# Two sums of masses that differ by less than this are taken to differ by round-off.
_SLIVER = 1e-14


class Distribution(NamedTuple):
    """A unit of mass in parts that follow each other: flat pixels, or samples."""

    below: Array  # (part + 1,): the mass before each part, and after the last
    starts: Array  # (part,)
    width: float  # of every part

    @classmethod
    def of(cls, masses: Array, places: Array | None = None) -> Self:
        """Of pixels, or of samples at these rising `places`."""
        sums = np.append(0, np.cumsum(masses, dtype=np.longdouble))
        below = (sums / sums[-1]).astype(np.float64)
        return cls(below, np.arange(len(masses), dtype=np.float64), 1.0) if places is None else cls(below, places, 0.0)

    def turned(self, turn: float, period: float) -> "Distribution":
        """On a circle: cut open after so much of its mass. Its parts then cover more than the masses from 0 to 1."""
        whole, rest = divmod(turn, 1)
        below, starts = np.append(self.below[:-1] - rest, self.below + (1 - rest)), self.starts + whole * period
        return Distribution(np.maximum.accumulate(below), np.append(starts, starts + period), self.width)


@dataclass(frozen=True, eq=False)
class Quantiles:
    """The unit of mass in pieces, each of which lies in one part of every input."""

    pixels: int
    turns: Array | None  # On a circle: where each end was cut open. The places then go on beyond one turn.
    levels: Array  # (2 pieces,): the mass below each piece's lower and upper end
    start: Array  # (field, 2 pieces): where those ends are
    end: Array

    def costs(self) -> Array:
        shift = self.end - self.start
        low, high = shift[:, ::2], shift[:, 1::2]
        return np.asarray((low**2 + low * high + high**2) @ np.diff(self.levels)[::2] / 6)

    def masses(self, t: float) -> Array:
        """(field, pixel)."""
        return np.diff([turns + levels for turns, levels in self._below_edges(t)]).clip(0)

    def momenta(self, t: float) -> Array:
        rows = []
        for shift, (turns, levels) in zip(self.end - self.start, self._below_edges(t), strict=True):
            sums = _integral(self.levels, shift, np.append(levels, 1))
            rows.append(np.diff(sums[:-1] + turns * sums[-1]))
        return np.array(rows)

    def potential(self, t: float) -> Array:
        """φ at the pixels' centres: the integral of the velocity, and in a gap the c-transform."""
        centres, rows = np.linspace(0.5, self.pixels - 0.5, self.pixels), []
        for start, end in zip(self.start, self.end, strict=True):
            here, there, sign = (end, start, -1) if t else (start, end, 1)
            if self.turns is not None:
                rows.append(sign * _round_the_circle(here, there, centres, self.pixels))
                continue
            # Beyond the mass all goes where its outermost piece does, and a gap parts in its middle.
            middles = (here[1:-1:2] + here[2::2]) / 2
            knots = np.c_[np.r_[0, middles], here[::2], here[1::2], np.r_[middles, self.pixels]].ravel()
            rows.append(sign * _integral(knots, there.repeat(2) - knots, centres))
        return np.array(rows)

    def _below_edges(self, t: float) -> list[tuple[Array, Array]]:
        """For each field, the mass below the pixels' edges: whole turns, and the rest."""
        edges, found = np.arange(self.pixels + 1.0), []
        for row in (1 - t) * self.start + t * self.end:
            turns = (edges - row[0]) // self.pixels * (self.turns is not None)
            found.append((turns, np.interp(edges - turns * self.pixels, np.maximum.accumulate(row), self.levels)))
        return found


def most_pieces(ends: int, parts: int) -> int:
    """Every end has a place for every piece. Hundreds of long histograms would need too many, and get some joined."""
    return min(ends * (parts + 1) + 1, max(2**22 // ends, 16 * parts))


def tabulated(ends: Sequence[Distribution], most: int, least: float = 0.0) -> tuple[Array, Array]:
    """The levels (2 pieces,) and the places (end, 2 pieces) of up to `most` pieces with more than the `least` mass."""
    cuts = np.unique(np.concatenate([end.below for end in ends]).clip(0, 1))
    if len(cuts) > most:
        cuts = cuts[np.linspace(0, len(cuts) - 1, most).astype(int)]
    lower, upper = (side[np.diff(cuts) > least] for side in (cuts[:-1], cuts[1:]))
    levels, places = np.c_[lower, upper].ravel(), np.empty((len(ends), 2 * len(lower)))
    for row, (below, starts, width) in zip(places, ends, strict=True):
        part = np.c_[np.searchsorted(below, lower, side="right"), np.searchsorted(below, upper)].ravel() - 1
        row[:] = starts[part] + width * (levels - below[part]) / np.diff(below)[part]
    return levels, places


def quantiles(
    ends: Sequence[Distribution], weights: Array, is_distance: bool, pixels: int, turns: Array | None = None
) -> Quantiles:
    """`ends` are the inputs and then, for a distance, the targets. On a circle each has one of the `turns`."""
    most = most_pieces(len(ends), max(len(end.starts) for end in ends))
    if turns is not None:
        ends = [end.turned(turn, pixels) for end, turn in zip(ends, turns, strict=True)]
    # A sliver that went to a far sample could cost more than all the rest.
    levels, places = tabulated(ends, most, 0.0 if all(end.width for end in ends) else _SLIVER)
    start = places[: len(weights)]
    end = places[len(weights) :] if is_distance else np.broadcast_to(weights @ start, start.shape)
    return Quantiles(pixels, turns, levels, start, end)


def _round_the_circle(here: Array, there: Array, points: Array, period: float) -> Array:
    """The integral of there − here up to the `points`. All gaps part at the share that makes it 0 over one turn."""
    gaps = np.append(here[2::2], here[0] + period) - here[1::2]
    jumps = np.append(there[2::2], there[0] + period) - there[1::2]

    def integral(share: float, up_to: Array) -> Array:
        partings = here[1::2] + share * gaps
        knots = np.c_[np.append(partings[-1] - period, partings[:-1]), here[::2], here[1::2], partings].ravel()
        within = (up_to - knots[0]) % period
        sums = _integral(knots, there.repeat(2) - knots, knots[0] + np.append(within, period))
        return np.append(sums[:-1] - sums[-1] * within / period, sums[-1])

    # The later a gap parts, the less of it goes on to the next piece.
    share = np.clip(integral(0.0, points[:0])[-1] / max(gaps @ jumps, 1e-30), 0, 1)
    return integral(share, points)[:-1]


def _integral(knots: Array, values: Array, up_to: Array) -> Array:
    """Of the function that is linear between the knots, from the first."""
    widths = np.diff(knots)
    sums = np.r_[0, np.cumsum(widths * (values[:-1] + values[1:]) / 2)]
    k = np.clip(np.searchsorted(knots, up_to, side="right") - 1, 0, len(widths) - 1)
    past = np.minimum(up_to - knots[k], widths[k]).clip(0)
    return np.asarray(sums[k] + past * (values[k] + np.diff(values)[k] * past / np.maximum(2 * widths[k], 1e-300)))
