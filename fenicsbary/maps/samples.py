"""The map of samples that were solved for on their own: each goes to the mean of where its mass goes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.maps.box import BoxTracer
from fenicsbary.maps.paths import EMPTY, Paths
from fenicsbary.problem.pieces import Pieces

# In pixels: about as far as a sample's mass is drawn.
_REACH = 2.0


@dataclass(frozen=True)
class SamplePaths(Paths):
    """A point moves like the nearest sample."""

    tracer: BoxTracer
    pieces: Pieces

    def _follow(self, start: Array, t: float, least: float = EMPTY) -> tuple[NDArray[np.intp], Array]:
        from scipy.spatial import KDTree

        box, pieces, d = self.tracer.box, self.pieces, self.tracer.axes
        samples, sample = np.unique(pieces.starts, axis=0, return_inverse=True)
        masses, sample = pieces.masses[0], sample.ravel()
        moves = pieces.shifts.T * (masses * pieces.at(t)[1])
        means = np.transpose([np.bincount(sample, row) for row in moves] / np.bincount(sample, masses))
        periods = np.multiply(box.cells, box.periodic)
        places = self.tracer.place(samples)[:, :d]
        tree = KDTree(np.where(places == periods, 0, places), boxsize=periods if periods.any() else None)
        distances, nearest = tree.query(start[:, :d], distance_upper_bound=_REACH)
        ends = start[rows := np.flatnonzero(distances < np.inf)]
        ends[:, :d] += means[nearest[rows]] * np.divide(box.cells, box.lengths)
        return rows, np.where(np.pad(periods, (0, 3 - d)), ends, ends.clip(0, np.pad(box.cells, (0, 3 - d))))
