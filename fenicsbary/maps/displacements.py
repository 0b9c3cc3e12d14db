"""From each vertex of the sub-cells to the end of its path; 0 where the density is faint. All is collective."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import batched
from math import prod
from typing import Any

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array, Singles
from fenicsbary.domain.exchange import window
from fenicsbary.domain.mesh import Box
from fenicsbary.maps.box import BoxTracer
from fenicsbary.maps.paths import EMPTY, FAINT, Swarm, Tracer, Velocities, steps
from fenicsbary.runtime.ranks import shares
from fenicsbary.runtime.threads import ThreadPool

# A slab of so many pixels is worked on at a time, so that its temporaries stay in the cache.
_SLAB = 2**19


def along_lines(comm: MPI.Intracomm, box: Box, flow: Velocities, pool: ThreadPool) -> Singles:
    """(vertex, 3) on this rank's layers of a box of pixels, where mass keeps its first velocity, `flow`."""
    (count, *others), wraps = box.cells, box.periodic[0]
    first, last = shares(count + 1, comm.size)[comm.rank :][:2].tolist()

    def pixels_near(low: int, high: int) -> range:
        """The layers on either side of those of vertices, and a second one at a wall."""
        return range(low - 1, high) if wraps else range(max(min(low - 1, count - 2), 0), min(max(high, 2), count))

    held, plane = pixels_near(first, last), prod(others)
    layers = window(comm, flow, range(held.start * plane, held.stop * plane)).reshape(len(held), plane, flow.shape[1])
    moves, step = np.zeros((last - first, prod(n + 1 for n in others), 3), np.float32), max(_SLAB // plane, 4)
    starts = iter(range(first, last, step))

    def run(_: int) -> None:
        for low in starts:
            near = pixels_near(low, high := min(low + step, last))
            part = layers[near.start - held.start : near.stop - held.start].reshape(-1, flow.shape[1])
            if part[:, 0].max() > EMPTY:
                slab = replace(box, cells=(len(near), *others), periodic=(False, *box.periodic[1:]))
                found = BoxTracer(slab, 1, lambda v, shape=slab.cells: v.reshape(shape), None).at_corners(part)
                moves[low - first : high - first] = found[low - near.start : high - near.start].reshape(
                    high - low, -1, 3
                )

    pool.map(run, range(pool.size))
    return moves.reshape(-1, 3)


def along_paths(
    comm: MPI.Intracomm,
    tracer: Tracer,
    vertices: Array,
    times: Array,
    inputs: int,
    flows: Iterable[Velocities],
    pool: ThreadPool,
) -> Iterator[Singles]:
    """(vertex, 3) of each input, on this rank's run of all the `vertices`.

    `flows` has this rank's rows of each input's flow, for one time after the other. The ranks take turns to prepare a
    whole flow for all. They also take the vertices in turn, so that each has as many particles, wherever the mass is.
    """
    mine = slice(comm.rank, None, comm.size)
    start, lengths = tracer.on_vertices(vertices[mine], mine), steps(times, 1.0)
    swarms: dict[int, Swarm] = {}
    for number, prepared in enumerate(_prepared(comm, tracer, flows, pool)):
        k, i = divmod(number, inputs)
        if k == 0:
            swarms[i] = Swarm(start, FAINT)
        swarms[i].advance(tracer.stepper(prepared), *lengths[k], pool)
    runs = shares(len(vertices), comm.size)
    for swarm in swarms.values():
        moves = tracer.positions(swarm.particles) - tracer.positions(start[swarm.rows])
        numbers, run = comm.rank + comm.size * swarm.rows, np.zeros((np.diff(runs)[comm.rank], 3), np.float32)
        cuts = np.searchsorted(numbers, runs[1:-1])
        for where, part in comm.alltoall(list(zip(np.split(numbers, cuts), np.split(moves, cuts)))):
            run[where - runs[comm.rank], : part.shape[1]] = part
        yield run


def _prepared(comm: MPI.Intracomm, tracer: Tracer, flows: Iterable[Velocities], pool: ThreadPool) -> Iterator[Any]:
    """Each flow, whole and prepared. Each thread of each rank prepares one of a batch."""
    for batch in batched(flows, comm.size * comm.allreduce(pool.size, MPI.MIN)):
        if comm.size == 1:
            yield from pool.map(tracer.prepared, batch)
            continue
        parts = list(zip(*comm.alltoall([batch[rank :: comm.size] for rank in range(comm.size)])))
        own = pool.map(lambda rows: tracer.prepared(np.concatenate(rows)), parts) if parts else []
        for number in range(len(batch)):
            slot, owner = divmod(number, comm.size)
            shared = comm.bcast(own[slot] if owner == comm.rank else None, owner)
            yield own[slot] if owner == comm.rank else shared
