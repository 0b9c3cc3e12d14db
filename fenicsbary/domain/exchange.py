"""Moving rows of an array between ranks by their numbers."""

from itertools import accumulate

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
    if len(numbers) and numbers.max() + 1 == len(numbers) and np.bincount(numbers).all():  # No sorting is needed.
        order = np.empty_like(numbers)
        order[numbers] = np.arange(len(numbers))
        return rows.take(order, axis=0)
    return rows[np.argsort(numbers, kind="stable")]


def window[T: np.generic](comm: MPI.Intracomm, rows: NDArray[T], wanted: range) -> NDArray[T]:
    """The `wanted` rows of an array of which the ranks hold runs, in turn. Beyond its ends it repeats. Collective."""
    counts, windows = zip(*comm.allgather((len(rows), wanted)))
    start, total = sum(counts[: comm.rank]), sum(counts)
    if all(range(end - count, end) == theirs for count, end, theirs in zip(counts, accumulate(counts), windows)):
        return rows
    mine = range(start, start + len(rows))
    sent = [[(there.start, rows[here]) for here, there in _overlaps(mine, theirs, total)] for theirs in windows]
    own, sent[comm.rank] = sent[comm.rank], []
    # A part that is not contiguous would be copied several times on its way into a pickle.
    sent = [[(place, np.ascontiguousarray(part)) for place, part in parts] for parts in sent]
    parts = sorted((part for got in (own, *comm.alltoall(sent)) for part in got), key=lambda part: part[0])
    return parts[0][1] if len(parts) == 1 else np.concatenate([rows[:0], *(part for _, part in parts)])


def _overlaps(run: range, window: range, period: int) -> list[tuple[slice, slice]]:
    """Where a run within the first period, or an image of it, meets the window: the slices of the two."""
    found = []
    for turn in range(window.start // period * period, window.stop, period):
        if (low := max(run.start + turn, window.start)) < (high := min(run.stop + turn, window.stop)):
            first, second = low - turn - run.start, low - window.start
            found.append((slice(first, first + high - low), slice(second, second + high - low)))
    return found
