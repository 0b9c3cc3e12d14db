"""Space × time, and how the unknowns lie in memory: time innermost, padded to whole packs of lanes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fenicsbary.arrays import Array
from fenicsbary.domain.axis import Axis
from fenicsbary.domain.space import Space
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.kernels.sweep import Times


def pack_count(count: int) -> int:
    return -(-count // WIDTH)


@dataclass(frozen=True, eq=False)
class Spacetime:
    """The product of the space and the time axis, for a number of species.

    The time dofs of φ are its values at the Gauss times and at t = 1, which determine it. One space dof's values make a
    row: each species' Gauss times, padded to whole packs, and then all the species' values at t = 1.
    """

    space: Space
    time: Axis
    species: int
    dtype: DTypeLike = np.float64  # of u and φ

    @property
    def packs(self) -> int:
        """The packs that one species' Gauss times fill."""
        return pack_count(self.time.point_count)

    @property
    def row_packs(self) -> int:
        """The packs in one row of φ."""
        return self.species * self.packs + pack_count(self.species)

    @cached_property
    def columns(self) -> NDArray[np.int64]:
        """(species, time dof): the place in a row of φ."""
        species = np.arange(self.species)[:, None]
        stride = self.packs * WIDTH
        return np.hstack([species * stride + np.arange(self.time.point_count), self.species * stride + species])

    @cached_property
    def from_nodal(self) -> Array:
        """(time dof, node of the time axis): from φ's values at the Lobatto nodes to its time dofs."""
        return np.vstack([self.time.value, self.time.from_nodes(1.0)])

    @cached_property
    def to_nodal(self) -> Array:
        return np.linalg.inv(self.from_nodal)

    def pack(self, values: Array) -> Array:
        """From (..., time) to (..., pack, lane)."""
        padded = np.zeros((*values.shape[:-1], self.packs * WIDTH))
        padded[..., : self.time.point_count] = values
        return padded.reshape(*values.shape[:-1], self.packs, WIDTH)

    @cached_property
    def times(self) -> Times:
        slope = self.time.slope @ self.to_nodal
        square = np.pad(slope[:, :-1], (0, -self.time.point_count % WIDTH))
        shape = (len(square), self.packs, WIDTH)
        # ∂ₜφ in a time cell does not depend on the dofs of earlier cells, so those blocks of the matrix are skipped.
        first = np.arange(self.packs) * WIDTH // self.time.degree * self.time.degree // WIDTH
        last = np.searchsorted(first, np.arange(self.packs), side="right")
        reach = np.stack([np.c_[first, np.full_like(first, self.packs)], np.c_[0 * last, last]])
        matrices = square.T.copy().reshape(shape), square.reshape(shape)
        return Times(self.pack(self.time.weights), *matrices, reach, self.pack(slope[:, -1]))
