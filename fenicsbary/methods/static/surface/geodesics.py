"""Geodesic distances on a triangulation: what the kernels need, and their results as arrays."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices, Mask, Singles
from fenicsbary.kernels.jit import call, packs
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.kernels.surface import geodesics
from fenicsbary.kernels.surface.geodesics import FAR, Fans, Front
from fenicsbary.methods.static.surface.triangulation import Triangulation
from fenicsbary.runtime.threads import ThreadPool

# The blocks that a thread fills at a time.
_BATCH = 2**16


class Blocks(NamedTuple):
    """Distances from groups of eight sources to groups of eight targets, where any is within the radius."""

    rows: Indices  # the sources' group, in ascending order
    columns: NDArray[np.int32]  # the targets' group
    distances: Singles  # (block, target, source); FAR beyond the radius


@dataclass(frozen=True, eq=False)
class Geodesics:
    """On a triangulation, or on a graph between some of its vertices."""

    fans: Fans

    def __len__(self) -> int:
        return len(self.fans.first) - 1

    def claimed(self, vertices: Indices, radius: float, most: int | None = None) -> Indices:
        """In their order, each of the `vertices` that is still free claims the `most` nearest within `radius`.

        Gives the owner of each. Owners own themselves.
        """
        owners = np.full(len(self), -2)
        owners[vertices] = -1
        call(geodesics.claim, self.fans, self._front(), vertices.copy(), float(radius), most or len(owners), owners)
        return owners[vertices]

    def blocks(self, sources: Indices, targets: Indices, radius: float, pool: ThreadPool) -> Blocks:
        """Both are vertices (group, 8), with −1 in the empty places."""
        is_there: Mask = targets.ravel() >= 0
        numbers = np.full(len(self), -1)
        numbers[targets.ravel()[is_there]] = np.flatnonzero(is_there)

        def measure(run: slice) -> list[Blocks]:
            front, slots, start, found = self._front(), np.full(len(targets), -1), run.start, []
            room = min(max(_BATCH, len(targets)), len(targets) * (run.stop - run.start))
            while start < run.stop:
                ends, columns = np.empty(run.stop - start, np.int64), np.empty(room, np.int32)
                distances = np.empty((room, WIDTH, WIDTH), np.float32)
                fixed = self.fans, front, sources[start : run.stop], numbers, float(radius), slots
                done = call(geodesics.windows, *fixed, ends, columns, distances)
                rows = np.repeat(start + np.arange(done), np.diff(ends[:done], prepend=0))
                found.append(Blocks(rows, columns[: len(rows)], distances[: len(rows)]))
                start += done
            return found

        none = Blocks(np.empty(0, np.int64), np.empty(0, np.int32), np.empty((0, WIDTH, WIDTH), np.float32))
        batches = [batch for found in pool.split(measure, len(sources)) for batch in found]
        return Blocks(*map(np.concatenate, zip(none, *batches)))

    def _front(self) -> Front:
        count, distances = len(self), packs(len(self))
        distances[:] = FAR
        reached, heap = np.empty((2, count), np.uint32)
        return Front(distances, reached, np.zeros(count, np.int8), heap, np.empty(count))


def on_triangles(mesh: Triangulation) -> Geodesics:
    v, a, b = (mesh.triangles[:, k].ravel() for k in ([0, 0, 1, 1, 2, 2], [1, 2, 2, 0, 0, 1], [2, 1, 0, 2, 1, 0]))
    va, vb, ab = (mesh.sides[:, k].ravel() for k in ([0, 2, 1, 0, 2, 1], [2, 0, 0, 1, 1, 2], [1, 1, 2, 2, 0, 0]))
    vb = np.maximum(vb, 1e-15)
    x, y = (va**2 + vb**2 - ab**2) / (2 * vb), np.maximum(2 * mesh.triangle_areas.repeat(6) / vb, 1e-15)
    return _listed(len(mesh), v, [a, b], [va, vb, 1 / vb, x, y])


def on_graph(count: int, starts: Indices, ends: Indices, lengths: Array) -> Geodesics:
    """With some thirty edges at each of its vertices, the shortest ways are under half a percent too long."""
    return _listed(count, starts, [ends], [lengths])


def _listed(count: int, vertices: Indices, corners: list[Indices], shapes: list[Array]) -> Geodesics:
    order, first = np.argsort(vertices, kind="stable"), np.append(0, np.cumsum(np.bincount(vertices, minlength=count)))
    tables = np.stack(corners, axis=1).astype(np.uint32), np.stack(shapes, axis=1)
    return Geodesics(Fans(first, *(table.take(order, axis=0) for table in tables)))
