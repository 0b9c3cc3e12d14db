import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.special import logsumexp

from fenicsbary.kernels.pixels.softmax import VOID
from fenicsbary.methods.static.geometry import Measure
from fenicsbary.methods.static.pixels.geometry import PixelGeometry
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.stencils import interpolated, pooled, subdivided
from fenicsbary.methods.static.pixels.transform import push, soft

SHAPES = st.one_of(st.tuples(st.integers(1, 150), st.integers(1, 5)), st.tuples(*[st.integers(1, 9)] * 3))
SIDES = st.tuples(*[st.booleans()] * 3)


@settings(max_examples=40)
@given(SHAPES, st.booleans(), st.sampled_from([1, 30, 1e4]), st.floats(0, 0.97), st.integers(0, 99), SIDES)
def test_the_transform_and_its_adjoint_are_the_sums_over_all_pairs(shape, is_turned, roughness, emptiness, seed, sides):
    random, shape = np.random.default_rng(seed), shape[:: -1 if is_turned else 1]
    grid = PixelGeometry(shape, tuple(shape * random.uniform(0.2, 1, len(shape))), MPI.COMM_SELF, periodic=sides)
    u = np.where(random.random((2, *shape)) < emptiness, VOID, roughness * random.normal(size=(2, *shape)))
    u.reshape(2, -1)[:, seed % grid.size] = 0
    masses = random.random(u.shape) * (random.random(u.shape) > emptiness)

    x = np.indices(shape).reshape(len(shape), -1).T * grid.spacing
    terms = u.reshape(2, 1, -1)
    for along, length, wraps in zip(x.T, grid.lengths, grid.wraps):
        gaps, pairs = np.unique(along[:, None] - along, return_inverse=True)
        images = gaps[:, None] + length * (np.arange(-20, 21) if wraps else np.zeros(1))
        terms = terms + logsumexp(-(images**2) / (2 * grid.variance), axis=1)[pairs]
    exact = logsumexp(terms, axis=2)
    values, pushed = push(u, grid, Measure(grid, masses))
    assert soft(u, grid).reshape(2, -1) == pytest.approx(exact, abs=1e-4)
    assert values == pytest.approx(np.vecdot(masses.reshape(2, -1), exact), abs=1e-4 * masses.sum())
    plan = masses.reshape(2, -1, 1) * np.exp(terms - exact[..., None])
    assert pushed.reshape(2, -1) == pytest.approx(plan.sum(axis=1), abs=1e-4, rel=1e-4)


def test_pooling_undoes_subdividing_and_neither_changes_the_mass_or_the_sign():
    coarse, fine, odd = (PixelGrid(shape, (1, 1), MPI.COMM_SELF) for shape in ((7, 5), (21, 10), (4, 3)))
    masses = np.random.default_rng(0).random((2, 7, 5)).round(1) ** 4
    parts = subdivided(masses, coarse, fine)
    assert parts.min() >= 0 and pooled(parts, fine, coarse) == pytest.approx(masses)
    assert pooled(masses, coarse, odd).sum(axis=(1, 2)) == pytest.approx(masses.sum(axis=(1, 2)))


def test_the_potential_of_an_affine_map_is_interpolated_exactly():
    def potential(grid):
        x, y = (np.indices(grid.shape) + 0.5) * grid.spacing[:, None, None]
        return (x * x - 3 * x * y + y)[None] / grid.variance

    coarse, fine = (PixelGrid(shape, (2, 1), MPI.COMM_SELF) for shape in ((9, 4), (17, 8)))
    assert interpolated(potential(coarse), coarse, fine) == pytest.approx(potential(fine))
