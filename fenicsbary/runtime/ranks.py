"""Collective operations, so that a failure on one rank reaches all of them.

The ranks check for a failure, by one small allreduce, at the end of an `agreeing` block and before the collectives that
`Communicator` lists. The iteration's Alltoallv is not among those. A rank that has failed joins the others' next check,
wherever that is, and then all raise.
"""

import math
import os
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from numpy.typing import ArrayLike, NDArray

from fenicsbary.errors import InputError

# The seconds that a rank which failed between collectives waits for the others' next check.
PATIENCE = 30.0
_SHARED = "_fenicsbary_shared"


@contextmanager
def agreeing(comm: MPI.Intracomm, patience: float = math.inf) -> Iterator[None]:
    """Raise on every rank any exception that one of them meets in a block free of collectives."""
    start = time.monotonic()
    try:
        yield
    except BaseException as error:
        if not isinstance(error, GeneratorExit) and not _is_shared(error, comm, start):
            _check_for_failure(comm, error, patience)
        raise
    _check_for_failure(comm)


@contextmanager
def guarded(comm: MPI.Intracomm) -> Iterator[None]:
    """`agreeing` for a block with collectives: the whole of a public call.

    The others may be waiting inside the iteration, DOLFINx or PETSc, where they make no check. Then MPI is aborted.
    """
    with agreeing(comm, PATIENCE):
        yield


def on_root[T](comm: MPI.Intracomm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0, which alone gets its value."""
    value = None
    with agreeing(comm):
        if comm.rank == 0:
            value = work()
    return value


def _after_check(name: str) -> Any:
    def method(comm: "Communicator", *arguments: Any, **keywords: Any) -> Any:
        _check_for_failure(comm)
        return getattr(pkl5.Intracomm, name)(comm, *arguments, **keywords)

    return method


class Communicator(pkl5.Intracomm):
    """Another handle on a communicator. Its messages may exceed 2 GiB, and its collectives check for failures first."""

    allgather, allreduce, alltoall, bcast, gather, scatter, Allreduce = map(
        _after_check, ("allgather", "allreduce", "alltoall", "bcast", "gather", "scatter", "Allreduce")
    )


def _check_for_failure(comm: MPI.Intracomm, error: BaseException | None = None, patience: float = math.inf) -> None:
    """Raise the exception of the lowest rank that failed, if any did.

    A rank with an `error` of its own raises that instead, unless both are InputErrors.
    """
    if comm.size == 1:
        return
    first = np.array([comm.size if error is None else comm.rank])
    request = comm.Iallreduce(MPI.IN_PLACE, first, MPI.MIN)
    if error is None:
        request.Wait()
    deadline = time.monotonic() + patience
    while error is not None and not request.Test():
        if time.monotonic() > deadline:
            traceback.print_exception(error)
            sys.stderr.write(f"Rank {comm.rank} failed while the others wait for it: ending all of them.\n")
            sys.stderr.flush()
            time.sleep(0.3)  # The launcher drops what it has not yet passed on.
            comm.Abort(1)
            time.sleep(10)  # MPICH may return from Abort before the launcher ends this rank.
            os._exit(1)
        time.sleep(1e-3)
    if (rank := int(first[0])) < comm.size:
        copy = pickle.loads(MPI.Intracomm.bcast(comm, None if error is None else _pickled(error), rank))
        if error is None or (isinstance(error, InputError) and isinstance(copy, InputError) and rank != comm.rank):
            error = copy
        vars(error)[_SHARED] = comm.py2f(), time.monotonic()
        raise error


def _is_shared(error: BaseException | None, comm: MPI.Intracomm, since: float) -> bool:
    """Whether all ranks already raise this error, or one that led to it.

    They may do so from different depths of `agreeing`, so they must not check again.
    """
    if error is None:
        return False
    handle, when = vars(error).get(_SHARED, (None, since))
    return (handle == comm.py2f() and when > since) or _is_shared(error.__context__, comm, since)


def _pickled(error: BaseException) -> bytes:
    """The error, in its own class if that survives pickling. Any but an InputError carries its traceback."""
    copy: BaseException = RuntimeError(f"{type(error).__name__}: {error}")
    with suppress(Exception):
        copy = pickle.loads(pickle.dumps(error))
    if not isinstance(error, InputError) and not hasattr(copy, "__notes__"):
        frames = "".join(traceback.format_tb(error.__traceback__))
        copy.add_note(f"Raised on rank {MPI.COMM_WORLD.rank}, at\n{frames}")
    return pickle.dumps(copy)


def allreduce(comm: MPI.Intracomm, values: ArrayLike, op: MPI.Op = MPI.SUM) -> NDArray[np.float64]:
    """Combine an array over the ranks, entry by entry."""
    total = np.array(values, dtype=np.float64, order="C")
    if comm.size > 1:  # A rank on its own may be here on several threads, which one communicator does not allow.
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
