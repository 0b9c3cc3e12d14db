"""Which cells can exchange mass: those that share a dof of the potential. All functions are collective."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from fenicsbary.arrays import Mask
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.space import Space
from fenicsbary.runtime.ranks import allreduce


def components(space: Space, is_open: Mask) -> tuple[int, NDArray[np.int64]]:
    """The number of connected parts among the open cells, and each cell's part; 0 for a closed cell."""
    if space.points.domain.box and space.comm.allreduce(is_open.all(), MPI.LAND):
        return 1, np.zeros(len(is_open), dtype=np.int64)
    from scipy.sparse.csgraph import connected_components

    dofs, size = space.cell_dofs[is_open], len(space.global_dofs)
    star = (np.ones(dofs.size, dtype=bool), (np.repeat(dofs[:, 0], dofs.shape[1]), dofs.ravel()))
    count, piece = connected_components(sparse.csr_matrix(star, (size, size)), directed=False)
    # Each piece takes the name of its largest dof, and names spread over the ranks until none changes.
    names, offers = np.zeros(count, dtype=np.int64), space.global_dofs
    while True:
        np.maximum.at(names, piece, offers)
        offers = space.combined(names[piece], np.maximum)
        if space.comm.allreduce(np.array_equal(offers, names[piece]), MPI.LAND):
            break
    named = names[piece[dofs[:, 0]]]
    parts = np.unique(np.concatenate(space.comm.allgather(np.unique(named))))
    labels = np.zeros(len(is_open), dtype=np.int64)
    labels[is_open] = np.searchsorted(parts, named)
    return max(1, len(parts)), labels


def part_integrals(
    points: GaussPoints, values: NDArray[np.float64], part: NDArray[np.int64], count: int
) -> NDArray[np.float64]:
    """The integrals (row, part) of `values` (row, cell, point) over each of the `count` connected parts."""
    cells = np.einsum("icq,cq->ic", values, points.weights)
    return allreduce(points.comm, [np.bincount(part, row, count) for row in cells])


def with_neighbours(space: Space, cells: Mask) -> Mask:
    """(cell,): these cells, and all that share a dof with one of them."""
    touched = np.zeros(len(space.global_dofs), dtype=np.int64)
    touched[space.cell_dofs[cells]] = 1
    return space.combined(touched, np.maximum)[space.cell_dofs].any(axis=1)
