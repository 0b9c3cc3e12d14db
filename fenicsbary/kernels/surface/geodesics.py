"""Geodesic distances on triangles, from eight sources at once: one to a lane.

A front spreads from the sources in the order of Dijkstra's algorithm. Across a triangle it goes by unfolding: the
distances at two corners place a source in the triangle's plane, and the third corner is measured from there. That is
exact wherever the surface unrolls. A vertex whose distance improves after the front has passed is visited again, so
obtuse triangles and slivers cost time but no accuracy.
"""

from typing import Any, NamedTuple

import numpy as np

from fenicsbary.kernels.jit import kernel, subroutine
from fenicsbary.kernels.lanes import WIDTH, Lanes, any_lane, formula, load, minimum, splat, store

FAR = 1e15
# An improvement by less than this share of the radius does not pay for another visit.
_NOTICEABLE = 1e-5


class Fans(NamedTuple):
    """For each vertex v, its triangles (v, a, b). Each is listed twice, with a and b swapped.

    A graph has only its edges va, and only the first column of each table.
    """

    first: Any  # (vertex + 1,): where each vertex's entries start
    corners: Any  # (entry, 2): a and b
    shapes: Any  # (entry, 5): the lengths of va and vb, 1/vb, and a's place in the plane where vb is the x axis


class Front(NamedTuple):
    """The scratch of one thread."""

    distances: Any  # (vertex, lane); FAR between calls
    reached: Any  # (vertex,): the vertices that have a distance
    state: Any  # (vertex,): 0 if not reached, 1 if reached, 2 if waiting in the heap
    heap: Any  # (vertex,): the vertices that wait, with the least key first
    keys: Any


@formula
def _unfolded(here: Lanes, beside: Lanes, base: Lanes, inverse: Lanes, x: Lanes, y: Lanes) -> Lanes:
    """The distance at a from those at v and b, if the straight line to it passes through the base vb."""
    source_x = (here * here - beside * beside + base * base) * (0.5 * inverse)
    source_y = (here * here - source_x * source_x).at_least(0.0).llvm("sqrt")
    across, up = x - source_x, y + source_y
    crossing = source_x * y + x * source_y  # where the straight line meets the base, times `up`
    is_through = (crossing >= 0.0) & (crossing <= base * up) & (abs(here - beside) <= base)
    return is_through.select((across * across + up * up).llvm("sqrt"), FAR)


_is_ahead = formula(lambda old, here, beside: old > here.at_most(beside))
_improves = formula(lambda new, old, radius: (new < old - _NOTICEABLE * radius) & (new < radius))


@subroutine
def _push(front: Any, size: int, vertex: int) -> None:
    key = FAR
    for lane in range(WIDTH):
        key = min(key, front.distances[vertex, lane])
    while size and front.keys[(size - 1) // 2] > key:
        front.heap[size], front.keys[size] = front.heap[(size - 1) // 2], front.keys[(size - 1) // 2]
        size = (size - 1) // 2
    front.heap[size], front.keys[size], front.state[vertex] = vertex, key, 2


@subroutine
def _pop(front: Any, size: int) -> int:
    """`size` is that of the heap without its first vertex."""
    vertex, key, place = front.heap[0], front.keys[size], 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and front.keys[child + 1] < front.keys[child]:
            child += 1
        if front.keys[child] >= key:
            break
        front.heap[place], front.keys[place], place = front.heap[child], front.keys[child], child
    front.heap[place], front.keys[place], front.state[vertex] = front.heap[size], key, 1
    return int(vertex)


def _spread(fans: Any, front: Any, sources: Any, radius: float) -> int:
    """Distances from `sources` (lane,), of which the negative ones are absent. Gives the number of vertices reached."""
    distances, count = front.distances, 0
    for lane in range(len(sources)):
        if sources[lane] >= 0:
            distances[sources[lane], lane], front.reached[count] = 0.0, sources[lane]
            _push(front, count, sources[lane])
            count += 1
    size = count
    while size:
        size -= 1
        vertex = _pop(front, size)
        here = load(distances, vertex)
        for entry in range(fans.first[vertex], fans.first[vertex + 1]):
            a, shapes = fans.corners[entry, 0], fans.shapes
            old, new = load(distances, a), here + shapes[entry, 0]
            if shapes.shape[1] > 1:
                beside = load(distances, fans.corners[entry, 1])
                if not any_lane(_is_ahead(old, here, beside)):
                    continue
                base = shapes[entry, 1], shapes[entry, 2], shapes[entry, 3], shapes[entry, 4]
                new = minimum(new, _unfolded(here, beside, *base))
            store(distances, a, minimum(new, old))
            if front.state[a] == 0:
                front.reached[count], front.state[a], count = a, 1, count + 1
            if front.state[a] == 1 and any_lane(_improves(new, old, radius)):
                _push(front, size, a)
                size += 1
    return count


_spread = subroutine(_spread, inline=False)


@subroutine
def _clear(front: Any, count: int) -> None:
    for i in range(count):
        store(front.distances, front.reached[i], splat(FAR))
        front.state[front.reached[i]] = 0


@kernel
def claim(fans: Any, front: Any, seeds: Any, radius: float, most: int, owners: Any) -> None:
    """Each of the `seeds` that has no owner yet claims the `most` nearest such vertices within `radius`, itself first.

    `owners` (vertex,) is −1 for a vertex that can be claimed, and gets the vertex that claims it.
    """
    for i in range(len(seeds)):
        if owners[seeds[i]] != -1:
            continue
        count = _spread(fans, front, seeds[i : i + 1], radius)
        for _ in range(most):
            nearest, least = -1, radius
            for vertex in front.reached[:count]:
                if owners[vertex] == -1 and front.distances[vertex, 0] < least:
                    nearest, least = vertex, front.distances[vertex, 0]
                    if most >= len(owners):  # All are taken, so their order does not matter.
                        owners[vertex], nearest, least = seeds[i], -1, radius
            if nearest < 0:
                break
            owners[nearest] = seeds[i]
        _clear(front, count)


@kernel
def windows(
    fans: Any, front: Any, sources: Any, numbers: Any, radius: float, slots: Any, ends: Any, columns: Any, blocks: Any
) -> int:
    """The distances within `radius` from the groups of `sources` (group, lane), in blocks of eight by eight.

    The vertices that count have `numbers`; the others have −1. A block (column, lane) holds the distances to the
    numbers from 8 times its entry of `columns` on, and FAR beyond the radius. `ends` gets the count of blocks after
    each group. `slots` is scratch, with −1 for each column. Gives how many groups there was room for.
    """
    used = 0
    for group in range(len(sources)):
        count, start, is_full = _spread(fans, front, sources[group], radius), used, False
        for vertex in front.reached[:count]:
            if numbers[vertex] < 0 or not any_lane(_improves(load(front.distances, vertex), FAR, radius)):
                continue
            column, row = divmod(numbers[vertex], WIDTH)
            if slots[column] < 0:
                is_full = used == len(columns)
                if is_full:
                    break
                slots[column], columns[used] = used, column
                blocks[used] = FAR
                used += 1
            for lane in range(WIDTH):
                distance = front.distances[vertex, lane]
                blocks[slots[column], row, lane] = np.float32(distance if distance < radius else FAR)
        for block in range(start, used):
            slots[columns[block]] = -1
        _clear(front, count)
        if is_full:
            return group
        ends[group] = used
    return len(sources)
