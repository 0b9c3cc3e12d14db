"""Collective operations, so that a failure on one rank reaches all of them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from fenicsbary.errors import InputError


@contextmanager
def agreeing(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank the first InputError that any rank meets in a block free of collectives."""
    message = None
    try:
        yield
    except InputError as error:
        message = str(error)
    first = comm.allreduce(comm.size if message is None else comm.rank, MPI.MIN)
    if first < comm.size:
        raise InputError(comm.bcast(message, first))


def on_root[T](comm: MPI.Intracomm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0, which alone gets its value."""
    value = None
    with agreeing(comm):
        if comm.rank == 0:
            value = work()
    return value


def allreduce(comm: MPI.Intracomm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> NDArray[np.float64]:
    """Combine an array over the ranks, entry by entry."""
    total = np.array(values, dtype=np.float64, order="C")
    comm.Allreduce(MPI.IN_PLACE, total, op)
    return total


def shares(count: int, parts: int) -> NDArray[np.int64]:
    """The offsets that cut range(count) into `parts` even runs, the longer ones first."""
    index = np.arange(parts + 1, dtype=np.int64)
    return index * (count // parts) + np.minimum(index, count % parts)


def exchange[T: np.generic](
    comm: MPI.Intracomm, rows: NDArray[T], sent: NDArray[np.int64], received: NDArray[np.int64]
) -> NDArray[T]:
    """Deal out `rows` in runs of `sent` rows per rank, and return the runs that come in."""
    if comm.size == 1:
        return rows
    out = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
    width = int(np.prod(rows.shape[1:]))
    comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [out, received * width])
    return out
