"""The all-to-all between two layouts: all factor batches on this rank's dofs, and this rank's batches on all dofs."""

from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray


class BatchExchange:
    """`local` and `whole` are those two layouts, both (dof, batch, ...).

    `batches` has each rank's first batch, and `dofs` each rank's number of dofs. The messages are packed here, without
    the rank's own part, since MPI's strided types take over twice as long.
    """

    def __init__(
        self, comm: MPI.Intracomm, local: NDArray[Any], whole: NDArray[Any], batches: NDArray[np.int64], dofs: list[int]
    ) -> None:
        size, rank, first_dofs = prod(local.shape[2:]), comm.rank, np.cumsum([0, *dofs])
        is_other = np.arange(comm.size) != rank
        sent, received = is_other * np.diff(batches) * len(local) * size, is_other * dofs * whole.shape[1] * size
        buffer = np.zeros(sent.sum(), local.dtype)
        places = np.split(buffer, np.cumsum(sent)[:-1])
        places[rank] = whole[first_dofs[rank] : first_dofs[rank + 1]]
        parts = np.split(local, batches[1:-1], axis=1)
        self._copies = [(part, place.reshape(part.shape)) for part, place in zip(parts, places) if part.size]
        self._comm = comm
        self._sides: list[Any] = [[buffer, sent], [whole, (received, first_dofs[:-1] * whole.shape[1] * size)]]

    def gather(self) -> None:
        for part, place in self._copies:
            place[...] = part
        self._comm.Alltoallv(*self._sides)

    def scatter(self) -> None:
        self._comm.Alltoallv(*self._sides[::-1])
        for part, place in self._copies:
            part[...] = place
