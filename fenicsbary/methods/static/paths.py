"""Kinds of `Paths` on which mass moves in straight lines, and one that joins others. All is collective."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array, Indices
from fenicsbary.methods.static.hierarchy import Paths
from fenicsbary.methods.static.line import Quantiles
from fenicsbary.methods.static.pixels.coupling import Coupling, in_runs
from fenicsbary.methods.static.pixels.geometry import PixelGeometry
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.stencils import pooled
from fenicsbary.runtime.threads import threads

_STRAIGHT = np.empty(0)  # The velocity at t = 0 tells all.


@dataclass(frozen=True, eq=False)
class Joined:
    parts: Sequence[Paths]
    order: Indices  # the fields to take, counting through the parts

    @property
    def times(self) -> Array:
        return max((part.times for part in self.parts), key=len)

    def between(self, t: float, with_momentum: bool) -> Array:
        return np.concatenate([part.between(t, with_momentum) for part in self.parts])[self.order]

    def potential(self, is_end: bool) -> Array:
        return np.concatenate([part.potential(is_end) for part in self.parts])[self.order]


@dataclass(frozen=True, eq=False)
class Still:
    masses: Array  # (field, point)
    axes: int
    times = _STRAIGHT

    def between(self, t: float, with_momentum: bool) -> Array:
        return np.pad(self.masses[:, None], [(0, 0), (0, with_momentum * self.axes), (0, 0)])

    def potential(self, is_end: bool) -> Array:
        return np.zeros(self.masses.shape)


@dataclass(frozen=True, eq=False)
class OnLine:
    quantiles: Quantiles
    spacing: float
    comm: MPI.Intracomm
    times = _STRAIGHT

    def between(self, t: float, with_momentum: bool) -> Array:
        momenta = [self.spacing * self.quantiles.momenta(t)] if with_momentum else []
        return in_runs(self.comm, np.stack([self.quantiles.masses(t), *momenta], axis=1))

    def potential(self, is_end: bool) -> Array:
        return in_runs(self.comm, self.spacing**2 * self.quantiles.potential(is_end))


@dataclass(frozen=True, eq=False)
class OnPixels:
    coupling: Coupling
    pixels: PixelGrid  # of the result
    times = _STRAIGHT

    def between(self, t: float, with_momentum: bool) -> Array:
        with self._threaded() as grid:
            found = self.coupling.between(grid, t, self.pixels.shape, with_momentum)
        return found if grid.comm.size > 1 else in_runs(self.pixels.comm, found)

    def potential(self, is_end: bool) -> Array:
        with self._threaded() as grid:
            sums = pooled(self.coupling.potential(grid, is_end), grid, self.pixels)
        return self.pixels.to_runs(sums) * (self.pixels.size / grid.size)

    @contextmanager
    def _threaded(self) -> Iterator[PixelGeometry]:
        with threads(self.pixels.comm) as pool:
            yield replace(self.coupling.grid, pool=pool)
