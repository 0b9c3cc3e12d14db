"""The Gaussian of the geodesic distances from each node to a window of its neighbours.

A rank holds the windows of its own nodes. For a product it fetches a halo of other ranks' values. All is collective.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices, Singles
from fenicsbary.kernels.jit import call, packs
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.kernels.surface.softmax import exponentials, soft_maximum, to_kernel
from fenicsbary.methods.static.slabs import Slabs
from fenicsbary.methods.static.surface.geodesics import Blocks, Geodesics
from fenicsbary.methods.static.surface.nodes import ROW
from fenicsbary.runtime.ranks import exchange

_GROUPS = ROW // WIDTH  # in a row


@dataclass(frozen=True, eq=False)
class Windows:
    first: Indices  # (own group + 1,): where each group's blocks start
    columns: NDArray[np.int32]  # of the blocks, counted among the groups that this rank reads
    blocks: Singles
    # The halo: the own groups that the ranks read, one rank after the other, and how many go to and come from each.
    sent: Indices
    counts: tuple[Indices, Indices]

    def soft(self, slabs: Slabs, u: Array, after: Array) -> Array:
        """log Σ_y K(x, y) exp(u(y)) + after(x), for a stack `u`."""
        groups, v = len(self.first) - 1, np.empty(u.shape)
        u = u.reshape(len(u), groups, WIDTH)
        if slabs.comm.size > 1:
            u = np.ascontiguousarray(exchange(slabs.comm, u.swapaxes(0, 1)[self.sent], *self.counts).swapaxes(0, 1))
        weights, shifts = np.empty(u.shape), np.empty(u.shape[:2])
        call(exponentials, u.reshape(-1, WIDTH), weights.reshape(-1, WIDTH), shifts.reshape(-1))
        fixed = self.first, self.columns, self.blocks, u, weights, shifts, after.reshape(-1, WIDTH)
        out = v.reshape(len(v), groups, WIDTH)
        slabs.split(
            lambda run: call(soft_maximum, *fixed, out, run.start, run.stop), groups, len(u) * len(self.columns)
        )
        return v


def make_windows(slabs: Slabs, geodesics: Geodesics, vertices: Indices, radius: float, costs: Array) -> Windows:
    """`costs` has the cost of a step over its length squared, at even lengths from 0 to `radius` and twice beyond."""
    comm, starts, total = slabs.comm, _GROUPS * slabs.rows, len(vertices)
    low, high = starts[comm.rank : comm.rank + 2]
    own = geodesics.blocks(vertices[low:high], vertices, radius, slabs.pool)
    own = own._replace(rows=own.rows + low)
    other = _transposed(comm, own, starts)
    # In ascending order, so that any number of ranks adds the terms up alike.
    keys, order, partners = np.intersect1d(
        own.rows * total + own.columns, other.columns.astype(np.int64) * total + other.rows, True, True
    )
    blocks = packs(len(keys), WIDTH // 2).view(np.float32).reshape(-1, WIDTH, WIDTH)
    fixed = own.distances, order, other.distances, partners, costs, (len(costs) - 3) / radius, blocks
    slabs.split(lambda run: call(to_kernel, *fixed, packs(WIDTH), run.start, run.stop), len(keys), blocks.size)

    rows, columns = np.divmod(keys, total)
    read, columns = np.unique(columns, return_inverse=True) if comm.size > 1 else (np.arange(total), columns)
    asked = np.split(read, np.searchsorted(read, starts[1:-1]))
    sent = comm.alltoall(asked)
    counts = np.array([len(groups) for groups in sent]), np.array([len(groups) for groups in asked])
    first = np.searchsorted(rows, np.arange(low, high + 1))
    return Windows(first, columns.astype(np.int32), blocks, np.concatenate(sent) - low, counts)


def _transposed(comm: MPI.Intracomm, own: Blocks, starts: Indices) -> Blocks:
    """The blocks of all ranks whose targets are this rank's."""
    if comm.size == 1:
        return own
    owners = np.searchsorted(starts, own.columns, side="right") - 1
    order, sent = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=comm.size)
    received = np.array(comm.alltoall(sent.tolist()))
    return Blocks(*(exchange(comm, part[order], sent, received) for part in own))  # type: ignore[arg-type]
