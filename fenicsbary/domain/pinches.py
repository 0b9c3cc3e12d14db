"""Places where cells touch without sharing a facet.

No mass passes through a point of a surface, or an edge of a volume. A shared dof would let it trickle
through, at a cost that grows without bound under refinement.
"""

import numpy as np

from fenicsbary.arrays import Indices
from fenicsbary.domain.cells import Block, number_rows


def separate(blocks: list[Block], welded: Indices) -> tuple[list[Indices], Indices]:
    """New vertex numbers (cell, corner) for each block, which cells share only if facets connect them.

    Also returns the vertices that were split into several.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    vertices = np.hstack([welded[block.corners].ravel() for block in blocks])
    ends = np.cumsum([block.corners.size for block in blocks])[:-1]
    slots = [run.reshape(len(b), -1) for b, run in zip(blocks, np.split(np.arange(len(vertices)), ends), strict=True)]
    links = []
    for size in {1: (1,), 2: (2,), 3: (3, 4)}[blocks[0].shape.dimension]:
        sides = [s[:, f] for b, s in zip(blocks, slots, strict=True) for f in b.shape.faces[:-1] if len(f) == size]
        if sides:
            facets = np.vstack(sides)
            facets = np.take_along_axis(facets, vertices[facets].argsort(axis=1), axis=1)
            numbers, first = number_rows(vertices[facets])
            links.append([facets.ravel(), facets[first[numbers]].ravel()])
    pairs = np.hstack(links)
    graph = coo_array((np.ones(pairs.shape[1], dtype=bool), tuple(pairs)), shape=(len(vertices),) * 2)
    count, fans = connected_components(graph, directed=False)
    centres = np.empty(count, dtype=np.int64)
    centres[fans] = vertices
    return [fans[slot].astype(np.int64) for slot in slots], np.flatnonzero(np.bincount(centres) > 1)
