"""Point masses on any domain."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array
from fenicsbary.domain.points import GaussPoints
from fenicsbary.formats.samples import write_samples
from fenicsbary.forms.elements import gauss_rule
from fenicsbary.runtime.ranks import allreduce, on_root

log = logging.getLogger("fenicsbary")

# A sample's cell is sought among those of this many nearest Gauss points.
_CANDIDATES = 12


def bin_on_mesh(points: GaussPoints, positions: Array | None, masses: Array | None) -> Array:
    """The density (cell, point) of samples (sample, 3) that rank 0 holds. Collective.

    Each goes to the nearest cell, and there to the Gauss point whose share of the cell it lies in: along
    each axis, an interval as long as the point's weight. So evenly spread samples give an even density.
    """
    from scipy.spatial import cKDTree

    comm, (cells, per_cell), d = points.comm, points.shape, points.domain.dimension
    # A last, distant point stands for "none", on ranks with few points or without any.
    x = np.vstack([points.x.reshape(-1, 3), np.full(3, 1e100)])
    tangents = np.broadcast_to(points.jacobian(), (*points.shape, 3, d)).reshape(-1, 3, d)
    tangents = np.concatenate([tangents, np.eye(3, d)[None]])
    inverses, sizes = np.linalg.pinv(tangents), np.linalg.norm(tangents, axis=1).max(axis=1)
    numbers = np.append(points.domain.cell_ids[:, None] * per_cell + np.arange(per_cell), points.count)
    tree, edges = cKDTree(x[:-1]), np.cumsum(gauss_rule(points.degree)[1])[:-1]
    binned, distant = np.zeros(cells * per_cell), 0
    count, step = comm.bcast(0 if masses is None else len(masses)), max(2**16 // comm.size, 1024)
    for start in range(0, count, step):
        run = slice(start, start + step)
        p, mass = comm.bcast(None if positions is None or masses is None else (positions[run], masses[run]))
        distance, near = tree.query(p, k=_CANDIDATES)
        # Only the nearest over all ranks compete, so the winner does not depend on the partition.
        reach = np.sort(np.hstack(comm.allgather(distance)), axis=1)[:, _CANDIDATES - 1, None]
        offset, centre = p[:, None] - x[near], points.reference[near % per_cell]
        local = np.clip(centre + np.einsum("snax,snx->sna", inverses[near], offset), 0, 1)
        gap = np.linalg.norm(offset - np.einsum("snxa,sna->snx", tangents[near], local - centre), axis=-1)
        score = np.where(distance <= reach, gap + 1e-3 * distance, np.inf)
        best = score == allreduce(comm, score.min(axis=1), MPI.MIN)[:, None]
        claims = np.where(best, numbers[near], np.inf)
        sample, winner = np.nonzero(claims == allreduce(comm, claims.min(axis=1), MPI.MIN)[:, None])
        point = np.ravel_multi_index(tuple(np.searchsorted(edges, local[sample, winner]).T), (points.degree,) * d)
        np.add.at(binned, near[sample, winner] // per_cell * per_cell + point, mass[sample])
        distant += int((gap[sample, winner] > sizes[near[sample, winner]]).sum())
    if distant := comm.allreduce(distant):
        log.warning(
            "%d of %d samples lie more than a cell away from the domain, and were moved onto it. "
            "Check their units and domain.scale.",
            distant,
            count,
        )
    return binned.reshape(points.shape) / points.weights


@dataclass(frozen=True, eq=False)
class SamplesNative:
    """Samples on a surface or a mesh go back as the Gauss points, in the order of the cells' numbers."""

    points: GaussPoints

    def array(self, values: Array) -> Array:
        ids, parts = zip(*self.points.comm.allgather((self.points.domain.cell_ids, values)), strict=True)
        return np.concatenate(parts)[np.argsort(np.concatenate(ids))].reshape(-1, *values.shape[2:])

    def write(self, values: Array, directory: Path) -> list[str]:
        positions, masses = self.array(self.points.x), self.array(values * self.points.weights)
        comm = self.points.comm
        return list(comm.bcast(on_root(comm, lambda: write_samples(positions, masses, directory))))
