"""The all-to-all that turns "every mode on my dofs" into "my modes on every dof", and back.

It also adds up the shared dofs on the way there and copies them on the way back, so an iteration needs no other
exchange. With more ranks than modes, a group of ranks takes each mode and shares out its dofs.
"""

from contextlib import ExitStack
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from fenicsbary.arrays import Indices
from fenicsbary.kernels.jit import specialise
from fenicsbary.kernels.scatter import add_columns, take_columns
from fenicsbary.runtime.ranks import shares


class Transpose:
    """`values` is (mode, dof of this rank). `whole` is (mode of this rank's group, dof of its share in the group).

    The two share their memory, since each is dead while the other is in use.
    """

    def __init__(
        self, comm: MPI.Intracomm, dofs: Indices, size: int, count: int, dtype: DTypeLike, stack: ExitStack, stride: int
    ) -> None:
        """For `count` modes, and this rank's ascending `dofs` out of `size`. A share is a multiple of `stride`."""
        self._comm = comm
        groups = min(count, comm.size)
        first_rank, first_mode = shares(comm.size, groups), shares(count, groups)
        group_of = np.repeat(np.arange(groups), np.diff(first_rank))
        cuts = [stride * shares(size // stride, ranks) for ranks in np.diff(first_rank)]
        lower, upper = np.concatenate([c[:-1] for c in cuts]), np.concatenate([c[1:] for c in cuts])
        mine = group_of[comm.rank]
        self.group = comm.Split(int(mine), comm.rank)
        stack.callback(self.group.Free)
        self.modes = slice(*first_mode[mine : mine + 2].tolist())
        shapes = (count, len(dofs)), (self.modes.stop - self.modes.start, upper[comm.rank] - lower[comm.rank])
        memory = np.zeros(max(map(prod, shapes)), dtype)
        self.values, self.whole = (memory[: prod(shape)].reshape(shape) for shape in shapes)
        if comm.size == 1:
            return

        # A rank gets whole rows of `values`, or a run of one row, so what it gets is contiguous.
        begin, end = np.searchsorted(dofs, lower), np.searchsorted(dofs, upper)
        widths = np.array(comm.alltoall((end - begin).tolist()))
        ids = np.empty(widths.sum(), dtype=np.int64)
        comm.Alltoallv([dofs, (end - begin, begin)], [ids, widths])
        self._columns, self._offsets = (ids - lower[comm.rank]).astype(np.int32), np.append(0, np.cumsum(widths))
        self._buffer = np.empty(len(self.whole) * len(ids), dtype)
        self._local: Any = [self.values, (end - begin) * np.diff(first_mode)[group_of]]
        self._remote: Any = [self._buffer, widths * len(self.whole)]
        self._add, self._take = (
            specialise(f, self._buffer, self._offsets, self._columns, self.whole) for f in (add_columns, take_columns)
        )

    def gather(self) -> NDArray[Any]:
        if self._comm.size > 1:
            self._comm.Alltoallv(self._local, self._remote)
            self._add(self._buffer, self._offsets, self._columns, self.whole)
        return self.whole

    def scatter(self) -> None:
        if self._comm.size > 1:
            self._take(self._buffer, self._offsets, self._columns, self.whole)
            self._comm.Alltoallv(self._remote, self._local)
