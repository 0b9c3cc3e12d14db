"""The parts of a surface's geometry, each against plain sums or plane geometry."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from fenicsbary.kernels.pixels.softmax import VOID
from fenicsbary.methods.static.surface.geodesics import on_triangles
from fenicsbary.methods.static.surface.geometry import Surface, with_windows
from fenicsbary.methods.static.surface.nodes import node_levels
from fenicsbary.methods.static.surface.triangulation import Triangulation
from fenicsbary.runtime.threads import ThreadPool


def scattered(seed, count, stretch=1.0):
    """Random triangles in a rectangle. The stretch makes slivers of them."""
    x = np.vstack([np.random.default_rng(seed).random((count, 2)), [[0, 0], [0, 1], [1, 0], [1, 1]]])
    return Triangulation(
        np.pad(x * [stretch, 1], [(0, 0), (0, 1)]) * count**0.5, Delaunay(x).simplices.astype(np.int64)
    )


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 99), st.sampled_from([1, 4, 30]))
def test_distances_in_a_plane_are_straight_however_bad_the_triangles(seed, stretch):
    mesh = scattered(seed, 196, stretch)
    groups = np.arange(200).reshape(-1, 8)
    blocks, found = on_triangles(mesh).blocks(groups, groups, 1e3, ThreadPool()), np.zeros((25, 25, 8, 8))
    found[blocks.rows, blocks.columns] = blocks.distances
    assert found.transpose(0, 3, 1, 2).reshape(200, 200) == pytest.approx(cdist(mesh.points, mesh.points), abs=0.05)


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 99), st.sampled_from([1, 10]), st.floats(0.7, 5))
def test_bisection_keeps_the_surface_and_leaves_no_long_edge_and_no_hanging_vertex(seed, stretch, longest):
    mesh = scattered(seed, 30, stretch)
    fine, interpolation = mesh.bisected(longest)
    assert fine.sides.max() <= longest and fine.areas.sum() == pytest.approx(mesh.areas.sum())
    assert interpolation @ mesh.points == pytest.approx(fine.points)
    edges = np.unique(np.sort([fine.triangles, np.roll(fine.triangles, 1, axis=1)], axis=0).reshape(2, -1), axis=1)
    assert len(fine) - edges.shape[1] + len(fine.triangles) == 1, "Euler's formula for a disc"


@pytest.fixture(scope="module")
def levels():
    mesh = scattered(0, 400).bisected(1.6)[0]
    return mesh, node_levels(mesh, MPI.COMM_SELF, ThreadPool())


def test_every_level_has_the_whole_area_and_interpolates_linear_functions(levels):
    mesh, levels = levels
    for finer, nodes in pairwise(levels[:3]):
        assert nodes.areas.sum() == pytest.approx(mesh.areas.sum())
        errors = nodes.interpolation @ mesh.points[nodes.vertices.ravel()] - mesh.points[finer.vertices.ravel()]
        assert np.average(abs(errors).max(axis=1), weights=finer.areas) < 0.01 * nodes.spacing


@pytest.mark.parametrize("roughness", [1, 100, 1e4])
@pytest.mark.parametrize("emptiness", [0, 0.97])
def test_the_soft_maximum_is_the_sum_over_the_window(levels, roughness, emptiness):
    mesh, levels = levels
    surface = with_windows(Surface(levels, MPI.COMM_SELF, ThreadPool(), 1.0, 0.8, 11.0, 40.0), 0.0)
    vertices, random = levels[0].vertices.ravel(), np.random.default_rng(0)
    u = np.where(random.random(len(vertices)) < emptiness, VOID, roughness * random.normal(size=len(vertices)))
    is_node = vertices >= 0
    lengths = cdist(*[mesh.points[vertices[is_node]]] * 2) / 0.8
    weights, factors = (stack.ravel()[is_node] for stack in (surface.log_weights, surface.log_factors))
    inner, outer = (
        factors
        + logsumexp(np.where(lengths < radius, -(lengths**2) / 2, VOID) + u[is_node] + weights + factors, axis=1)
        for radius in (9, 11.01)  # The front stops at the rim, so distances within an edge of it may be too long.
    )
    found = surface.soft(u.reshape(1, *surface.shape)).ravel()[is_node]
    assert np.all((found > inner.clip(VOID / 2) - 0.02) | (inner < VOID / 2)) and np.all(
        found < outer.clip(VOID / 2) + 0.02
    )
    assert surface.soft(np.zeros((1, *surface.shape))).ravel()[is_node] == pytest.approx(0, abs=0.01)
