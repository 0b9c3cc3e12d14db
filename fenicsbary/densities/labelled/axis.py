"""The cells along one coordinate, and the transfer of mass between two rows of cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from scipy import sparse

from fenicsbary.arrays import Array, Indices
from fenicsbary.errors import InputError
from fenicsbary.formats.cf import Direction
from fenicsbary.formats.checks import MAX_PIXELS

TURN = 360.0
# Coordinates are often rounded. They count as even if none is off by more than this share of a cell.
_EVEN = 0.05


@dataclass(frozen=True, eq=False)
class Axis:
    """Cells in ascending order. Angles are in degrees, and longitudes ascend past any meridian."""

    direction: Direction
    labels: Array  # the user's coordinate
    cells: Indices  # the cell of each label
    centres: Array
    edges: Array
    scale: float = 1.0  # from the unit of the labels
    period: float | None = None  # if the two ends are joined

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def length(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    @property
    def is_even(self) -> bool:
        return bool(np.ptp(np.diff(self.edges)) <= 1e-6 * self.length / len(self))

    @property
    def is_longitude(self) -> bool:
        return self.direction.is_angle and self.direction.letter == "x"

    @property
    def is_latitude(self) -> bool:
        return self.direction.is_angle and self.direction.letter == "y"

    @property
    def order(self) -> Indices:
        """The place of each cell among the labels. A meridian may come twice, and the first counts."""
        return np.unique(self.cells, return_index=True)[1]

    def scaled(self, factor: float) -> "Axis":
        period = self.period and self.period * factor
        return replace(
            self, centres=self.centres * factor, edges=self.edges * factor, scale=self.scale * factor, period=period
        )

    def turned_to(self, other: "Axis") -> "Axis":
        """Longitudes are moved by whole turns, to lie nearest to the other's."""
        shift = TURN * round((other.edges[[0, -1]] - self.edges[[0, -1]]).mean() / TURN) if self.is_longitude else 0
        return replace(self, centres=self.centres + shift, edges=self.edges + shift)

    def covering(self, others: Sequence["Axis"]) -> "Axis":
        """Continued as far as the others reach. Where one passes it by half a cell or less, the end cell serves."""
        if self.period:
            return self
        spans = np.array([other.edges[[0, -1]] + np.diff(other.edges)[[0, -1]] * [0.5, -0.5] for other in others])
        if self.is_latitude:  # Stopping short of a pole would leave a hole for mass to go round.
            rims = np.array([other.edges[[0, -1]] for other in others])
            spans = np.where(abs(rims) == 90, rims, spans)
        if not self.is_longitude:
            return self.continued(spans[:, 0].min(), spans[:, 1].max())
        # The region is the turn less its widest gap.
        starts = self.edges[0] + (spans[:, 0] - self.edges[0]) % TURN
        order = np.argsort(starts)
        starts, ends = starts[order], (starts + np.diff(spans)[:, 0])[order]
        ends = np.maximum(np.maximum.accumulate(ends), ends.max() - TURN)
        gaps = np.append(starts[1:], starts[0] + TURN) - ends
        if any(other.period for other in others) or gaps.max() <= 1.5 * max(np.diff(o.edges).max() for o in others):
            step = max(TURN - self.length, 0) / max(round((TURN - self.length) / (self.length / len(self))), 1)
            added = np.arange(self.edges[-1] + step, self.edges[0] + TURN + step / 2, step)
            return replace(self._with_edges(np.empty(0), added), period=TURN)
        return self.continued(ends[gaps.argmax()] + gaps.max() - TURN, ends[gaps.argmax()])

    def continued(self, lower: float, upper: float) -> "Axis":
        """With more cells like those at its ends, to reach from `lower` to `upper`."""
        steps = np.diff(self.edges)[[0, -1]]
        counts = [max(ceil(n - 1e-3), 0) for n in np.array([self.edges[0] - lower, upper - self.edges[-1]]) / steps]
        if sum(counts) > min(MAX_PIXELS, max(64 * len(self), 2**16)):
            raise InputError(
                f"along {self.direction.dim}, the first grid spans {self.edges[0]:.6g} to {self.edges[-1]:.6g}, and "
                f"the inputs together {lower:.6g} to {upper:.6g}, which is too far for its cells.\n"
                "  Check their units and their origins, or give the widest grid first."
            )
        below, above = (np.arange(1, count + 1) * step for count, step in zip(counts, steps))
        limit = 90.0 if self.is_latitude else np.inf
        return self._with_edges((self.edges[0] - below[::-1]).clip(-limit), (self.edges[-1] + above).clip(None, limit))

    def _with_edges(self, below: Array, above: Array) -> "Axis":
        if not len(below) + len(above):
            return self
        edges, own = np.r_[below, self.edges, above], slice(len(below), len(below) + len(self))
        centres, labels = (edges[:-1] + edges[1:]) / 2, self.labels[self.order]
        centres[own] = self.centres
        before = labels[0] + (centres[: own.start] - self.centres[0]) / self.scale
        after = labels[-1] + (centres[own.stop :] - self.centres[-1]) / self.scale
        cells = np.arange(len(centres))[:: 1 if self.cells[0] < self.cells[-1] else -1]
        return replace(self, labels=np.r_[before, labels, after][cells], cells=cells, centres=centres, edges=edges)


def make_axis(place: object, direction: Direction, labels: Array, scale: float, bounds: Array | None) -> Axis:
    """From two labels or more, in any order. `bounds` (label, 2) are CF's; without them, cells meet halfway."""
    name, x, period = direction.coordinate, labels.astype(np.float64) * scale, None
    if not (abs(x) < 1e100).all():
        raise InputError(f'{place}: its coordinate "{name}" has missing or infinite values.\n  Drop those cells.')
    cells = np.argsort(np.argsort(x))
    axis = Axis(direction, labels, cells, np.sort(x), x, scale)
    if axis.is_longitude:
        x, period = _unwrapped(x)
    centres, cells = np.unique(x, return_inverse=True)
    if len(centres) < 2 or (len(centres) < len(x) and not period) or len(np.unique(labels)) < len(x):
        raise InputError(f'{place}: its coordinate "{name}" has the same value twice.\n  Drop one of the two.')
    if axis.is_latitude and abs(centres).max() > 90.001:
        raise InputError(
            f'{place}: its latitude "{name}" runs from {centres[0]:g} to {centres[-1]:g}.\n'
            "  Give degrees from -90 to 90, or set the coordinate's units if it is a length."
        )
    outer = centres[[-1, 0]] + [-period, period] if period else 2 * centres[[0, -1]] - centres[[1, -2]]
    edges = np.convolve(np.r_[outer[0], centres, outer[1]], [0.5, 0.5], "valid")
    if bounds is not None:
        order = np.unique(cells, return_index=True)[1]
        offsets = (bounds - labels[:, None])[order] * scale
        offsets = np.sort((offsets + 180) % TURN - 180 if axis.is_longitude else offsets)
        lower, upper = (centres[:, None] + offsets).T
        # Bounds that leave gaps or overlap are no cells.
        if (upper > lower).all() and (abs(lower[1:] - upper[:-1]) <= _EVEN * np.diff(centres)).all():
            edges = np.append(lower, lower[0] + period if period else upper[-1])
    even = np.linspace(edges[0], edges[-1], len(edges))
    if abs(edges - even).max() <= _EVEN * (even[1] - even[0]):
        edges = even
    if axis.is_latitude:
        centres, edges = centres.clip(-90, 90), edges.clip(-90, 90)
        # A Gaussian grid's last cell is a little wider than the others, and ends at the pole.
        ends = edges[[0, -1]]
        edges[[0, -1]] = np.where(90 - ends * [-1, 1] < 0.5 * np.diff(centres)[[0, -1]], [-90, 90], ends)
    return Axis(direction, labels, cells, centres, edges, scale, period)


def _unwrapped(longitudes: Array) -> tuple[Array, float | None]:
    """Moved by whole turns so that they ascend from the widest gap, and the period if they go all the way round."""
    east = (longitudes - longitudes.min()) % TURN
    # A meridian that is repeated a turn later may be rounded otherwise.
    close = _EVEN * np.diff(np.unique(longitudes)).min() if np.ptp(longitudes) else 0
    order = np.argsort(east := np.where(east > TURN - close, 0, east), kind="stable")
    is_new = np.diff(east[order], prepend=-np.inf) > close * (np.ptp(longitudes) >= TURN - close)
    distinct = east[order][is_new]
    east[order] = distinct[np.cumsum(is_new) - 1]
    gaps = np.diff(distinct, append=TURN)
    widest = int(gaps.argmax())
    if len(gaps) > 2 and gaps[widest] < 1.5 * max(gaps[widest - 1], gaps[(widest + 1) % len(gaps)]):
        return longitudes.min() + east, TURN
    return longitudes.min() + np.where(east > distinct[widest], east - TURN, east), None


def shares(new: Array, old: Array, period: float | None = None, sine: bool = False) -> sparse.csr_array:
    """(new, old): the share of each old cell that lies in each new one, from their edges.

    The end cells take what lies beyond them, so no mass is lost. With `sine` the edges are latitudes, and shares are
    of the area.
    """
    cuts, rows, columns = _pieces(new, old, period)
    entries = widths(cuts, sine) / widths(old, sine)[columns]
    return sparse.csr_array((entries, (rows, columns)), (len(new) - 1, len(old) - 1))


def resampled(values: Array, new: Sequence[Array], old: Sequence[Array], periods: Sequence[float | None]) -> Array:
    """Means between the `new` edges of each axis, with the mass kept as by `shares`.

    Each old cell has a slope, limited so that it makes no new extremum. Constant cells would blur smooth values.
    """
    for ours, theirs, period in zip(new, old, periods):
        (cuts, rows, columns), cells = _pieces(ours, theirs, period), values.reshape(len(values), -1)
        sizes, centres = np.diff(theirs)[:, None], (theirs[:-1] + theirs[1:]) / 2
        slopes, steps = np.zeros(cells.shape), np.diff(cells, axis=0)
        central = (steps[:-1] + steps[1:]) / (centres[2:] - centres[:-2])[:, None]
        steepest = 2 * np.minimum(abs(steps[:-1]), abs(steps[1:])) / sizes[1:-1] * (steps[:-1] * steps[1:] > 0)
        slopes[1:-1] = central.clip(-steepest, steepest)
        parts, shape = np.diff(cuts) / np.diff(ours)[rows], (len(ours) - 1, len(cells))
        moments = parts * ((cuts[:-1] + cuts[1:]) / 2 - centres[columns])
        means, tilts = (sparse.csr_array((entries, (rows, columns)), shape) for entries in (parts, moments))
        values = np.maximum(means @ cells + tilts @ slopes, 0).T.reshape(*values.shape[1:], -1)
    return np.ascontiguousarray(values)


def _pieces(new: Array, old: Array, period: float | None) -> tuple[Array, Indices, Indices]:
    """The edges of the pieces that the new cells cut the old ones into, and each piece's new and old cell."""
    count = len(new) - 1
    if period:
        first = new[:-1] + period * np.floor((old[0] - new[0]) / period)
        new = np.r_[first, first + period, first[0] + 2 * period]
    # Round-off must not leave a sliver of a cell in the next one.
    nearest = old[np.rint(np.interp(new, old, np.arange(len(old)))).astype(int)]
    new = np.where(abs(new - nearest) < 1e-6 * np.diff(old).min(), nearest, new)
    cuts = np.union1d(old, new.clip(old[0], old[-1]))
    rows, columns = (np.searchsorted(edges, cuts[:-1], side="right") - 1 for edges in (new, old))
    return cuts, rows.clip(0, len(new) - 2) % count, columns


def widths(edges: Array, sine: bool = False) -> Array:
    if not sine:
        return np.diff(edges)
    # The difference of the sines, in a form that keeps its digits at the poles.
    return np.asarray(2 * np.cos(np.radians(edges[:-1] + edges[1:]) / 2) * np.sin(np.radians(np.diff(edges)) / 2))


def interpolation(new: Array, old: Array, period: float | None = None) -> sparse.csr_array:
    """(new, old): linear between the points `old`, and continued straight beyond them."""
    count = len(old)
    if period:
        new, old = old[0] + (new - old[0]) % period, np.append(old, old[0] + period)
    left = (np.searchsorted(old, new, side="right") - 1).clip(0, len(old) - 2)
    share = (new - old[left]) / np.diff(old)[left]
    places = np.tile(np.arange(len(new)), 2), np.r_[left, left + 1] % count
    return sparse.csr_array((np.r_[1 - share, share], places), (len(new), count))
