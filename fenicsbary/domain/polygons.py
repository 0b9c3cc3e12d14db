"""Polygons that a bilinear map would fold, and their triangles."""

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.cells import Block, ring_cell

# A corner whose sine is smaller counts as straight.
_STRAIGHT = 1e-6


def without_repeats(block: Block, welded: Indices) -> list[Block]:
    """Leave out corners that coincide with the next, and polygons left with fewer than three."""
    distinct = welded[block.nodes] != np.roll(welded[block.nodes], -1, axis=1)
    counts = distinct.sum(axis=1)
    return [
        Block(ring_cell(n), block.nodes[distinct & (counts == n)[:, None]].reshape(-1, n), block.origin[counts == n])
        for n in np.unique(counts[counts >= 3]).tolist()
    ]


def is_convex(x: Array) -> NDArray[np.bool_]:
    """Whether polygons (cell, corner, 3) turn one way at each corner, seen along their mean normal."""
    before, after = x - np.roll(x, 1, axis=1), np.roll(x, -1, axis=1) - x
    turn = np.einsum("cnx,cx->cn", np.cross(before, after), _normal(x))
    return np.asarray((turn > _STRAIGHT * np.linalg.norm(before, axis=-1) * np.linalg.norm(after, axis=-1)).all(axis=1))


def triangulate(block: Block, vertices: Array) -> Block:
    """Clip the best-shaped ear from all polygons at once, until none is left."""
    x = vertices[block.nodes]
    normal, (count, n) = _normal(x), block.nodes.shape
    before, after = (np.tile(np.roll(np.arange(n), shift), (count, 1)) for shift in (1, -1))
    left = np.ones((count, n), dtype=bool)
    covers = np.zeros((count, n), dtype=bool)
    triangles = np.empty((count, n - 2, 3), dtype=np.int64)
    cells = np.arange(count)
    while len(cells := cells[left[cells].sum(axis=1) > 2]):
        rows, c = np.arange(len(cells)), cells[:, None]
        p, q, r = x[c, before[cells]], x[cells], x[c, after[cells]]
        edges = ((p - q) ** 2 + (q - r) ** 2 + (r - p) ** 2).sum(axis=-1)
        quality = _turn(p, q, r, normal[cells]) / np.maximum(edges, 1e-300)
        # A polygon that crosses itself may have no ear. It is clipped all the same.
        tip = np.where(left[cells], np.where(covers[cells], quality - 2, quality), -np.inf).argmax(axis=1)
        ear = np.column_stack([before[cells, tip], tip, after[cells, tip]])
        a, b, d = (x[c, ear[:, [i]]] for i in range(3))
        slack = -1e-12 * edges[rows, tip, None]
        inside = np.all([_turn(u, v, q, normal[cells]) >= slack for u, v in ((a, b), (b, d), (d, a))], axis=0)
        inside &= left[cells] & np.all([(q != corner).any(axis=-1) for corner in (a, b, d)], axis=0)
        refused = inside.any(axis=1) & ~covers[cells, tip]
        covers[cells[refused], tip[refused]] = True
        done, ear = cells[~refused], ear[~refused]
        triangles[done, n - left[done].sum(axis=1)] = block.nodes[done[:, None], ear]
        left[done, ear[:, 1]] = False
        after[done, ear[:, 0]], before[done, ear[:, 2]] = ear[:, 2], ear[:, 0]
        covers[done[:, None], ear] = False
    return Block(ring_cell(3), triangles.reshape(-1, 3), np.repeat(block.origin, n - 2))


def _turn(p: Array, q: Array, r: Array, normal: Array) -> Array:
    return np.einsum("cnx,cx->cn", np.cross(q - p, r - p), normal)


def _normal(x: Array) -> Array:
    centred = x - x.mean(axis=1, keepdims=True)
    area = np.cross(centred, np.roll(centred, -1, axis=1)).sum(axis=1)
    return area / np.maximum(np.linalg.norm(area, axis=1, keepdims=True), 1e-300)
