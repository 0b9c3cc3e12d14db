"""The points that a surface is solved on: ever sparser subsets of a triangulation's vertices, evenly spread.

Lengths are in units of the finest spacing. Every rank holds all of this, which is a few numbers for each node.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.methods.static.surface.geodesics import Geodesics, on_graph, on_triangles
from fenicsbary.methods.static.surface.triangulation import Triangulation
from fenicsbary.runtime.ranks import shares
from fenicsbary.runtime.threads import ThreadPool

ROW = 64  # nodes in a row of a stack
# In spacings of its level: no two nodes are nearer than this, on the finest level and on the others. Points that are
# added one by one at a least distance of 0.85 come to about one for each unit of area.
_NEAREST = 0.55, 0.85
# The same for the members of a group, which share a shift in the soft maximum.
_GROUP_RADIUS = 3.5
# A point between the nodes takes from those within this radius, with Gaussian weights of this variance.
_RADIUS, TRANSFER_VARIANCE = 2.1, 0.35
# Distances on a coarse level are the shortest ways through a graph, whose edges are measured up to this length.
_EDGE = 3.2


@dataclass(frozen=True, eq=False)
class Nodes:
    spacing: float
    vertices: Indices  # (group, 8): neighbours side by side, and −1 in the empty places
    geodesics: Geodesics  # between the nodes
    # Both are (finer node, node). The finest level's finer nodes are all the vertices.
    interpolation: sparse.csr_array  # exact for linear functions
    averaging: sparse.csr_array  # the same without its negative weights
    areas: Array  # (node,), which is 0 in the empty places

    @property
    def size(self) -> int:
        return self.vertices.size

    @cached_property
    def count(self) -> int:
        return int((self.vertices >= 0).sum())

    @cached_property
    def pooling(self) -> sparse.csr_array:
        """Shares out the masses of the finer nodes."""
        return sparse.csr_array(self.averaging.T)


def node_levels(mesh: Triangulation, comm: MPI.Intracomm, pool: ThreadPool) -> list[Nodes]:
    """From the finest level, to one with a few nodes on each part. Each has twice the spacing of the one before."""
    from scipy.spatial import KDTree

    # This order sweeps the surface piece by piece, so that neighbours come near each other in memory.
    chosen = np.asarray(KDTree(mesh.points, leafsize=4).indices, dtype=np.int64)
    levels, geodesics, finer, areas, spacing = list[Nodes](), on_triangles(mesh), np.arange(len(mesh)), mesh.areas, 1.0
    while len(levels) < 3 or spacing < mesh.diameter:
        before, nearest, is_node = chosen, _NEAREST[bool(levels)] * spacing, np.zeros(len(mesh), bool)
        if levels or mesh.sides.min() < nearest:
            chosen = chosen[geodesics.claimed(chosen, nearest) == chosen]
        is_node[chosen] = True
        vertices = _grouped(chosen, geodesics.claimed(chosen, _GROUP_RADIUS * spacing, WIDTH))
        # On the finest level a node keeps its own value. On the others, that would leave kinks in a potential.
        between, radius = (before, _EDGE) if levels else (before[~is_node[before]], _RADIUS)
        starts, ends, lengths = _neighbours(geodesics, vertices, between, radius * spacing, comm, pool)
        if levels:
            is_edge = is_node[ends]
            geodesics = on_graph(len(mesh), starts[is_edge], ends[is_edge], lengths[is_edge])
        else:
            starts, ends, lengths = np.r_[starts, chosen], np.r_[ends, chosen], np.r_[lengths, 0 * chosen]
        is_near, nodes = lengths < _RADIUS * spacing, vertices.ravel()
        places = _places(finer, len(mesh))[ends[is_near]], _places(nodes, len(mesh))[starts[is_near]]
        gaussians = np.exp(-((lengths[is_near] / spacing) ** 2) / (2 * TRANSFER_VARIANCE))
        weights = _normalised(sparse.csr_array((gaussians, places), (len(finer), len(nodes))))
        interpolation = _exact_for_linear(weights, mesh.points[finer], mesh.points[nodes], spacing)
        averaging = _normalised(interpolation.maximum(0))
        levels.append(Nodes(spacing, vertices, geodesics, interpolation, averaging, areas @ averaging))
        finer, areas, spacing = nodes, levels[-1].areas, 2 * spacing
    return levels


def _grouped(chosen: Indices, owners: Indices) -> Indices:
    """(group, 8), in whole rows. The groups keep the order of their owners."""
    places = np.empty(chosen.max() + 1, np.int64)
    places[chosen] = np.cumsum(owners == chosen) - 1
    order = np.argsort(places[owners], kind="stable")
    groups = places[owners][order]
    vertices = np.full((-(-(groups[-1] + 1) * WIDTH // ROW) * ROW // WIDTH, WIDTH), -1)
    vertices[groups, np.arange(len(groups)) - np.searchsorted(groups, groups)] = chosen[order]
    return vertices


def _neighbours(
    geodesics: Geodesics, sources: Indices, targets: Indices, radius: float, comm: MPI.Intracomm, pool: ThreadPool
) -> tuple[Indices, Indices, Array]:
    """The pairs of a source and a target within `radius`, and their distances. Each rank measures a share."""
    sources = sources[slice(*shares(len(sources) * bool(len(targets)), comm.size)[comm.rank : comm.rank + 2])]
    targets = np.pad(targets, (0, -len(targets) % WIDTH), constant_values=-1).reshape(-1, WIDTH)
    found = geodesics.blocks(sources, targets, radius, pool)
    near = np.flatnonzero(found.distances < radius)
    block, place = np.divmod(near, WIDTH**2)
    pairs = sources[found.rows[block], place % WIDTH], targets[found.columns[block], place // WIDTH]
    starts, ends, lengths = map(np.concatenate, zip(*comm.allgather((*pairs, found.distances.ravel()[near]))))
    return starts, ends, lengths.astype(np.float64)


def _places(vertices: Indices, count: int) -> Indices:
    """Where each of `count` vertices stands among these."""
    places = np.empty(count, np.int64)
    places[vertices[vertices >= 0]] = np.flatnonzero(vertices >= 0)
    return places


def _normalised(weights: sparse.csr_array) -> sparse.csr_array:
    weights.data /= np.repeat(weights.sum(axis=1), np.diff(weights.indptr))
    return weights


def _exact_for_linear(weights: sparse.csr_array, points: Array, nodes: Array, spacing: float) -> sparse.csr_array:
    """Moving least squares. Else a steep potential would take up the unevenness of the nodes, and bend at a rim."""
    rows = np.repeat(np.arange(len(points)), np.diff(weights.indptr))
    sums = sparse.csr_array((weights.data, np.arange(len(rows)), weights.indptr), (len(points), len(rows)))
    centres = weights @ nodes
    offsets = nodes[weights.indices] - centres[rows]
    spreads = np.stack([sums @ (offsets * offsets[:, [axis]]) for axis in range(3)], axis=1)
    # The nodes hardly spread along the normal, and no slope is fitted there.
    tilts = np.linalg.solve(spreads + 2e-3 * spacing**2 * np.eye(3), (points - centres)[..., None])[..., 0]
    return sparse.csr_array(
        (weights.data * (1 + np.vecdot(offsets, tilts[rows])), weights.indices, weights.indptr), weights.shape
    )
