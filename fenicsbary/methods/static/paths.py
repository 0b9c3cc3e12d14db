"""The straight paths of a unit of each input's mass, on this rank's run of the result's pixels. All is collective."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array
from fenicsbary.methods.static.line import Quantiles
from fenicsbary.methods.static.pixels.coupling import Coupling, in_runs
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.stencils import pooled
from fenicsbary.runtime.threads import threads


class StraightPaths(Protocol):
    def between(self, t: float, with_momentum: bool) -> Array:
        """(field, 1 or 1 + axes, pixel): the mass in each pixel, and its momentum."""

    def potential(self, is_end: bool) -> Array:
        """(field, pixel)."""


@dataclass(frozen=True, eq=False)
class Still:
    masses: Array  # (field, pixel)
    axes: int

    def between(self, t: float, with_momentum: bool) -> Array:
        return np.pad(self.masses[:, None], [(0, 0), (0, with_momentum * self.axes), (0, 0)])

    def potential(self, is_end: bool) -> Array:
        return np.zeros(self.masses.shape)


@dataclass(frozen=True, eq=False)
class OnLine:
    quantiles: Quantiles
    spacing: float
    comm: MPI.Intracomm

    def between(self, t: float, with_momentum: bool) -> Array:
        momenta = [self.spacing * self.quantiles.momenta(t)] if with_momentum else []
        return in_runs(self.comm, np.stack([self.quantiles.masses(t), *momenta], axis=1), False)

    def potential(self, is_end: bool) -> Array:
        return in_runs(self.comm, self.spacing**2 * self.quantiles.potential(is_end), False)


@dataclass(frozen=True, eq=False)
class OnPixels:
    coupling: Coupling
    pixels: PixelGrid  # of the result

    def between(self, t: float, with_momentum: bool) -> Array:
        with self._threaded() as grid:
            whole = self.coupling.between(grid, t, self.pixels.shape, with_momentum)
        return in_runs(self.pixels.comm, whole.reshape(*whole.shape[:2], -1), grid.comm.size > 1)

    def potential(self, is_end: bool) -> Array:
        with self._threaded() as grid:
            sums = pooled(self.coupling.potential(grid, is_end), grid, self.pixels)
        return self.pixels.to_runs(sums) * (self.pixels.size / grid.size)

    @contextmanager
    def _threaded(self) -> Iterator[PixelGrid]:
        with threads(self.pixels.comm) as pool:
            yield replace(self.coupling.grid, pool=pool)
