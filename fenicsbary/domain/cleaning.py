"""From a mesh as it was exported to one that is connected and has no empty cells.

Cells keep the user's own vertex numbers, so that arrays on those still fit; `welded` says which vertices coincide.
"""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.cells import Block, number_rows
from fenicsbary.domain.polygons import is_convex, triangulate, without_repeats
from fenicsbary.errors import InputError

log = logging.getLogger("fenicsbary")

# Vertices are welded if they are this close relative to the whole mesh (six printed digits), and also to their cells.
_WELD_MESH, _WELD_CELL = 2e-6, 1e-3
# A cell this much thinner than long is empty: its metric would have lost twelve digits.
_THIN = 1e-6


@dataclass(frozen=True, eq=False)
class CleanMesh:
    vertices: Array  # (vertex, 3): all the user's
    welded: Indices  # (vertex,): the vertex that stands for each
    blocks: list[Block]


def clean(label: str, vertices: Array, blocks: list[Block], weld: bool = True) -> CleanMesh:
    """Weld, cut non-convex polygons into triangles, drop empty and repeated cells, and say what was done."""
    used = _used(len(vertices), blocks)
    if not (finite := (np.abs(vertices) < 1e100).all(axis=1))[used].all():
        first = np.flatnonzero(used & ~finite)[0]
        raise InputError(
            f"{label}: vertex {first} (from 0) is at {position(vertices[first])}, which is not a finite position.\n"
            "  Remove or repair such vertices in a mesh editor."
        )
    x = np.where(used[:, None], vertices - vertices[used][0], 0)
    x /= np.abs(x).max() or 1
    welded = _weld(x, used, blocks) if weld else np.arange(len(x))
    x = x[welded]
    origins = _origin_count(blocks)
    blocks, cut = _convex(blocks, x, welded)
    blocks = [block[_has_measure(x[block.corners], block.shape.dimension)] for block in blocks]
    empty = origins - _origin_count(blocks)
    blocks = [block[_is_first(welded[block.corners])] for block in blocks if len(block)]
    if not blocks:
        raise InputError(f"{label}: all its cells are flat or have coinciding corners.\n  Export the mesh again.")
    for block in blocks:
        _require_distinct_corners(label, block, vertices, welded)
    kept = np.isin(welded, welded[_used(len(x), blocks)])
    counts = {
        "welded {} duplicate vertices": np.count_nonzero(welded != np.arange(len(x))),
        "dropped {} unused vertices": np.count_nonzero(~kept),
        "dropped {} cells of no area or volume": empty,
        "dropped {} repeated cells": origins - empty - _origin_count(blocks),
        "cut {} non-convex cells into triangles": cut,
    }
    if done := [text.format(count) for text, count in counts.items() if count]:
        log.info("%s: %s.", label, ", ".join(done))
    return CleanMesh(vertices, welded, blocks)


def position(x: Array, digits: int = 6) -> str:
    return f"({', '.join(f'{value:.{digits}g}' for value in x)})"


def _used(count: int, blocks: list[Block]) -> NDArray[np.bool_]:
    used = np.zeros(count, dtype=bool)
    for block in blocks:
        used[block.nodes] = True
    return used


def _origin_count(blocks: list[Block]) -> int:
    return int(np.count_nonzero(np.bincount(np.hstack([block.origin for block in blocks])))) if blocks else 0


def _weld(x: Array, used: NDArray[np.bool_], blocks: list[Block]) -> Indices:
    from scipy.spatial import cKDTree

    welded = np.arange(len(x))
    candidates = np.flatnonzero(used)
    numbers, first = number_rows(x[candidates])
    welded[candidates] = candidates[first][numbers]
    reach = np.zeros(len(x))
    for block in blocks:
        size = np.ptp(x[block.corners], axis=1).max(axis=1)
        np.maximum.at(reach, welded[block.nodes], np.minimum(_WELD_CELL * size, _WELD_MESH)[:, None])
    # Each round joins vertices to their nearest. Listing all close pairs could take quadratic time.
    candidates = np.sort(candidates[first])
    while len(candidates) > 1:
        distance, nearest = cKDTree(x[candidates]).query(x[candidates], k=[2], distance_upper_bound=_WELD_MESH)
        near = np.isfinite(distance[:, 0])
        candidates, others, distance = candidates[near], candidates[nearest[near, 0]], distance[near, 0]
        close = (distance <= np.minimum(reach[candidates], reach[others])) & (candidates != others)
        if not close.any():
            break
        np.minimum.at(welded, np.maximum(candidates, others)[close], np.minimum(candidates, others)[close])
        while (welded[welded] != welded).any():
            welded = welded[welded]
        candidates = candidates[welded[candidates] == candidates]
    return welded


def _convex(blocks: list[Block], x: Array, welded: Indices) -> tuple[list[Block], int]:
    """The same cells, one block a shape, with triangles for the non-convex; and how many those were."""
    parts, cut = [], 0
    for block in blocks:
        if block.shape.dimension != 2 or block.shape.degree > 1:
            parts.append(block)
            continue
        for part in without_repeats(block, welded):
            if part.shape.name != "triangle" and not (convex := is_convex(x[part.nodes])).all():
                folded = part[~convex]
                folded = folded[_has_measure(x[folded.nodes], 2)]
                parts += [part[convex], triangulate(folded, x)]
                cut += len(folded)
            else:
                parts.append(part)
    groups = [[part for part in parts if part.shape == shape] for shape in dict.fromkeys(p.shape for p in parts)]
    merged = [Block(g[0].shape, np.vstack([p.nodes for p in g]), np.hstack([p.origin for p in g])) for g in groups]
    return merged, cut


def _has_measure(corners: Array, dimension: int) -> NDArray[np.bool_]:
    spokes = corners[:, 1:] - corners[:, :1]
    extents = np.linalg.eigvalsh(spokes.mT @ spokes)
    return np.asarray(extents[:, -dimension] > _THIN**2 * extents[:, -1])


def _is_first(corners: Indices) -> NDArray[np.bool_]:
    numbers, first = number_rows(np.sort(corners, axis=1))
    return np.asarray(first[numbers] == np.arange(len(corners)))


def _require_distinct_corners(label: str, block: Block, vertices: Array, welded: Indices) -> None:
    collapsed = (np.diff(np.sort(welded[block.corners], axis=1), axis=1) == 0).any(axis=1)
    if collapsed.any():
        raise InputError(
            f"{label}: the {block.shape.name} at {position(vertices[block.corners[collapsed][0]].mean(axis=0))} "
            f"has coinciding corners ({collapsed.sum()} such cells).\n"
            "  Export collapsed cells as the triangles, tetrahedra or prisms that they are."
        )
