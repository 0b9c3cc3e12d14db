"""On a line the answer is exact: mass keeps its order, and the barycenter's quantiles are the mean of the inputs'."""

from dataclasses import dataclass

import numpy as np

from fenicsbary.arrays import Array


@dataclass(frozen=True, eq=False)
class Quantiles:
    """The unit of mass in pieces, each of which lies in one pixel of every input. Lengths are in pixels."""

    pixels: int
    levels: Array  # (2 pieces,): the mass below each piece's lower and upper end
    start: Array  # (field, 2 pieces): where those ends are
    end: Array

    def costs(self) -> Array:
        shift = self.end - self.start
        low, high = shift[:, ::2], shift[:, 1::2]
        return np.asarray((low**2 + low * high + high**2) @ np.diff(self.levels)[::2] / 6)

    def masses(self, t: float) -> Array:
        """(field, pixel)."""
        return np.diff(self._below_edges(t)).clip(0)

    def momenta(self, t: float) -> Array:
        return np.diff(
            [self._integral(self.levels, shift, at) for shift, at in zip(self.end - self.start, self._below_edges(t))]
        )

    def potential(self, t: float) -> Array:
        """φ at the pixels' centres: the integral of the velocity, and in a gap the c-transform."""
        centres, rows = np.linspace(0.5, self.pixels - 0.5, self.pixels), []
        for start, end in zip(self.start, self.end, strict=True):
            here, there, sign = (end, start, -1) if t else (start, end, 1)
            # Beyond the mass all goes where its outermost piece does, and a gap parts in its middle.
            middles = (here[1:-1:2] + here[2::2]) / 2
            knots = np.c_[np.r_[0, middles], here[::2], here[1::2], np.r_[middles, self.pixels]].ravel()
            rows.append(sign * self._integral(knots, there.repeat(2) - knots, centres))
        return np.array(rows)

    def _below_edges(self, t: float) -> Array:
        edges, places = np.arange(self.pixels + 1.0), (1 - t) * self.start + t * self.end
        return np.array([np.interp(edges, np.maximum.accumulate(row), self.levels) for row in places])

    @staticmethod
    def _integral(knots: Array, values: Array, up_to: Array) -> Array:
        """Of the function that is linear between the knots, from the first."""
        widths = np.diff(knots)
        sums = np.r_[0, np.cumsum(widths * (values[:-1] + values[1:]) / 2)]
        k = np.clip(np.searchsorted(knots, up_to, side="right") - 1, 0, len(widths) - 1)
        past = up_to - knots[k]
        return np.asarray(sums[k] + past * (values[k] + np.diff(values)[k] * past / np.maximum(2 * widths[k], 1e-300)))


def most_pieces(ends: int, pixels: int) -> int:
    """Every end has a place for every piece. Hundreds of long histograms would need too many, and get some joined."""
    return min(ends * pixels + 1, max(2**22 // ends, 16 * pixels))


def quantiles(ends: Array, weights: Array, is_distance: bool) -> Quantiles:
    """For masses (end, pixel): the inputs and then, for a distance, the targets."""
    below = np.pad(np.cumsum(ends, axis=1), [(0, 0), (1, 0)])
    below /= below[:, -1:]
    cuts = np.unique(below)
    if len(cuts) > (most := most_pieces(*ends.shape)):
        cuts = cuts[np.linspace(0, len(cuts) - 1, most).astype(int)]
    levels, places = np.c_[cuts[:-1], cuts[1:]].ravel(), np.empty((len(ends), 2 * len(cuts) - 2))
    for row, sums in zip(places, below, strict=True):
        pixel = np.c_[np.searchsorted(sums, cuts[:-1], side="right"), np.searchsorted(sums, cuts[1:])].ravel() - 1
        row[:] = pixel + (levels - sums[pixel]) / np.diff(sums)[pixel]
    start = places[: len(weights)]
    end = places[len(weights) :] if is_distance else np.broadcast_to(weights @ start, start.shape)
    return Quantiles(ends.shape[1], levels, start, end)
