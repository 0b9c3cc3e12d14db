"""The ways of the mass, which rank 0 holds, on every rank's pixels. Methods are collective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.sharing import shared
from fenicsbary.methods.static.points.ways import Way
from fenicsbary.problem.pieces import Pieces
from fenicsbary.runtime.ranks import on_root, shares


@dataclass(frozen=True, eq=False)
class OnPoints:
    ways: Sequence[Way]
    grid: PixelGrid
    corner: Array  # the lower one of the box
    has_samples: Sequence[bool]  # for each input
    has_growth: bool

    @property
    def times(self) -> Array:
        """With growth, a piece changes its speed on the way."""
        return (np.arange(8) + 0.5) / 8 if self.has_growth else np.empty(0)

    def between(self, t: float, with_momentum: bool) -> Array:
        def drawn(way: Way) -> Array:
            pieces, (first, last), (masses, made) = way.pieces, way.sides, way.pieces.at(t)
            values = np.vstack([masses, pieces.momenta().T]) if with_momentum else masses[None]
            made = made[:, None]
            return shared(self.grid, pieces.starts + made * pieces.shifts, values, first + made * (last - first))

        return self._dealt(drawn)

    def potential(self, is_end: bool) -> Array:
        return self._dealt(lambda way: way.potential(is_end))

    def pieces(self, field: int) -> Pieces | None:
        if not self.has_samples[field]:
            return None
        pieces: Pieces = self.grid.comm.bcast(self.ways[field].pieces if self.ways else None)
        masses, angles, starts, shifts = pieces
        has_start = masses[0] > 0
        return Pieces(masses[:, has_start], angles[has_start], starts[has_start] + self.corner, shifts[has_start])

    def _dealt(self, whole: Callable[[Way], Array]) -> Array:
        comm = self.grid.comm
        cuts = shares(self.grid.size, comm.size)[1:-1]
        runs = on_root(comm, lambda: np.split(np.array([whole(way) for way in self.ways]), cuts, axis=-1))
        return np.asarray(runs[0] if runs and comm.size == 1 else comm.scatter(runs))
