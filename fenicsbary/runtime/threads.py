"""The threads of one rank."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from fenicsbary.arrays import Indices
from fenicsbary.runtime.ranks import shares


@dataclass(frozen=True)
class ThreadPool:
    size: int = 1
    executor: ThreadPoolExecutor | None = None

    def map[T, R](self, work: Callable[[T], R], tasks: Iterable[T]) -> list[R]:
        """At most `size` tasks, side by side; the calling thread takes the first."""
        first, *rest = tasks
        others = [self.executor.submit(work, task) for task in rest] if self.executor else []
        return [work(first), *(other.result() for other in others)]

    def deal[T](self, work: Callable[[T], object], tasks: Sequence[T]) -> None:
        """Any number of tasks, which the threads take as they come free. After a failure none is begun."""
        waiting = deque(tasks)

        def take(_: int) -> None:
            try:
                while True:
                    try:
                        task = waiting.popleft()
                    except IndexError:
                        return
                    work(task)
            finally:
                waiting.clear()

        self.map(take, range(max(1, min(self.size, len(tasks)))))

    def split[R](self, work: Callable[[slice], R], count: int) -> list[R]:
        """Give each thread a run of range(count)."""
        return self.map(work, self.runs(count))

    def by_rows(self, work: Callable[..., object], *arrays: NDArray[Any]) -> None:
        """`work` on a few rows of all the arrays at a time, so that what it reads again is still in the cache."""
        step = max(1, 2**16 // max(1, *(array[:1].size for array in arrays)))
        starts = iter(range(0, len(arrays[0]), step))
        count = max(1, min(self.size, len(arrays[0]) // step))
        self.map(lambda _: [work(*(array[at : at + step] for array in arrays)) for at in starts], range(count))

    def runs(self, count: int) -> list[slice]:
        offsets = shares(count, self.size).tolist()
        return list(map(slice, offsets, offsets[1:]))

    def for_size(self, unknowns: int) -> "ThreadPool":
        """As many threads as a problem of this size repays.

        Waking a thread, as each iteration does six times, costs about as much as the work on 100,000 unknowns.
        """
        return ThreadPool(max(1, min(self.size, unknowns // 150_000)), self.executor)

    def schedule(self, cell_dofs: NDArray[np.int32], order: Indices) -> list[list[Indices]]:
        """Cut the cells into rounds of one batch per thread, such that no two batches of a round share a dof."""
        # What is left at the end goes to one thread, once that costs less than waking the others.
        rounds, few = [], max(4 * self.size, len(order) // (25 * self.size))
        while self.size > 1 and len(order) >= few:
            batches = np.array_split(order, self.size)
            first = np.zeros(cell_dofs.max() + 1, dtype=np.int32)
            for thread in reversed(range(self.size)):
                first[cell_dofs[batches[thread]]] = thread
            free = [(first[cell_dofs[batch]] == thread).all(axis=1) for thread, batch in enumerate(batches)]
            rounds.append([batch[mask] for batch, mask in zip(batches, free, strict=True)])
            order = order[~np.concatenate(free)]
        return [*rounds, [order]]


_lent: ContextVar[ThreadPool | None] = ContextVar("lent", default=None)


@contextmanager
def lent(pool: ThreadPool) -> Iterator[None]:
    """Within it, `threads` gives this pool."""
    token = _lent.set(pool)
    try:
        yield
    finally:
        _lent.reset(token)


@contextmanager
def threads(comm: MPI.Intracomm, most: int | None = None) -> Iterator[ThreadPool]:
    """As many as the user asked for, or else this rank's share of the node's cores, up to `most`. Collective."""
    if pool := _lent.get():
        yield pool
        return
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # Ranks outside a sub-communicator use cores too.
    size = max(1, usable // node.size) if comm.size == MPI.COMM_WORLD.size else 1
    node.Free()
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        if os.environ.get(name, "").isdecimal():
            size = max(1, int(os.environ[name]))
    size = min(size, most or size)
    # Our threads each call BLAS on a block that fits their cache. Its own threads would spin beside them.
    with _libraries().limit(limits=1, user_api="blas"), ThreadPoolExecutor(max(1, size - 1)) as executor:
        yield ThreadPool(size, executor)


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
