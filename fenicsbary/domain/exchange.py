"""Moving rows of an array between ranks by their numbers."""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.arrays import Indices


def fetch[T: np.generic](comm: MPI.Intracomm, numbers: Indices, rows: NDArray[T], wanted: Indices) -> NDArray[T]:
    """The rows that have the `wanted` numbers, from whichever rank holds them. Collective.

    Row n passes through rank n mod size, so no rank needs to know the others' numbers.
    """

    def post[S: np.generic](keys: Indices, values: NDArray[S]) -> list[NDArray[S]]:
        brokers = keys % comm.size
        ends = np.cumsum(np.bincount(brokers, minlength=comm.size))
        return list(comm.alltoall(np.split(values[np.argsort(brokers, kind="stable")], ends[:-1])))

    held, store = np.concatenate(post(numbers, numbers)), np.concatenate(post(numbers, rows))
    order = np.argsort(held, kind="stable")
    held = held[order]
    answers = np.concatenate(
        comm.alltoall([store[order[np.searchsorted(held, asked)]] for asked in post(wanted, wanted)])
    )
    result = np.empty_like(answers)
    result[np.argsort(wanted % comm.size, kind="stable")] = answers
    return result


def scatter[T: np.generic](comm: MPI.Intracomm, rows: NDArray[T] | None, wanted: Indices) -> NDArray[T]:
    """`rows[wanted]`, of rows that rank 0 holds. Collective."""
    requests = comm.gather(wanted)
    return comm.scatter(None if rows is None or requests is None else [rows[asked] for asked in requests])  # type: ignore[no-any-return]


def gather[T: np.generic](comm: MPI.Intracomm, rows: NDArray[T], numbers: Indices) -> NDArray[T] | None:
    """All ranks' rows in the order of their numbers, on rank 0. Collective."""
    parts = comm.gather((numbers, rows))
    if parts is None:
        return None
    numbers, rows = (np.concatenate(column) for column in zip(*parts, strict=True))
    return rows[np.argsort(numbers, kind="stable")]
