"""Pieces of mass, each of which moves along a straight line and may grow on its way."""

from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array


class Pieces(NamedTuple):
    """With growth, a piece of mass m at x is the point of a plane that lies √m from 0, at the angle x√α/2.

    There it moves in a straight line at an even speed. Without growth the angles are 0, and the masses stay the same.
    """

    masses: Array  # (2, piece): at t = 0 and 1
    angles: Array  # (piece,): the length of each move, times √α/2
    starts: Array  # (piece, axis)
    shifts: Array  # (piece, axis); they may lead across a periodic side

    def at(self, t: float) -> tuple[Array, Array]:
        """The masses, and the share of its shift that each piece has made."""
        first, last = np.sqrt(self.masses)
        angles = np.maximum(self.angles, 1e-30)
        along, across = (1 - t) * first + t * last * np.cos(angles), t * last * np.sin(angles)
        return along**2 + across**2, np.arctan2(across, along) / angles

    def momenta(self) -> Array:
        """(piece, axis). They are the same at all times."""
        return np.asarray((np.sqrt(self.masses).prod(axis=0) * np.sinc(self.angles / np.pi))[:, None] * self.shifts)

    def until(self, t: float) -> "Pieces":
        """The way up to t, as a whole way."""
        masses, shares = self.at(t)
        return Pieces(
            np.stack([self.masses[0], masses]), shares * self.angles, self.starts, shares[:, None] * self.shifts
        )

    def reversed(self) -> "Pieces":
        return Pieces(self.masses[::-1], self.angles, self.starts + self.shifts, -self.shifts)
