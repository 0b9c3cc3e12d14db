import numpy as np
import ot
import pytest

import fenicsbary as fb
from tests.methods.static.specimens import averaged, ball, balls, gaussian

pytestmark = pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")

RANDOM = np.random.default_rng(0)
# The two ends, and the points that stand for each pixel's side in the linear programme.
PAIRS = {
    "a disc that parts": (
        ball((0.5, 0.2), 0.15, 28, 28),
        ball((0.1, 0.8), 0.1, 28, 28) + ball((0.9, 0.7), 0.1, 28, 28),
        2,
    ),
    "curves": (
        averaged(lambda x, y: abs(y - 0.5 - 0.3 * np.sin(7 * x)) < 0.02, 40, 40),
        averaged(lambda x, y: abs(np.hypot(x - 0.5, y - 0.5) - 0.3) < 0.015, 40, 40),
        2,
    ),
    "ten decades": (*np.exp(4 * RANDOM.normal(size=(2, 20, 26))), 1),
    "a move of a pixel": (averaged(lambda x, y: 1 + 6 * x * y, 6, 6), np.ones((6, 6)), 6),
    "a volume": (ball((0.3, 0.3, 0.3), 0.25, 12, 12, 12), averaged(lambda x, y, z: x + y + z > 2.1, 12, 12, 12), 1),
}


def programme(a, x, b, y):
    return ot.emd2(a / a.sum(), b / b.sum(), ot.dist(x, y), numItermax=10**7) ** 0.5


def on_points(ends, parts):
    a, b = (np.kron(end, np.ones((parts,) * end.ndim)) for end in ends)
    x = np.moveaxis(np.indices(a.shape), 0, -1) / max(a.shape)
    return programme(a[a > 0], x[a > 0], b[b > 0], x[b > 0])


def assert_near(result, exact):
    error, stated = abs(result.distance / exact - 1), result.summary["errors"]["total"]
    assert result.converged and error < 0.01
    assert 0 < stated < 0.05
    # The stated error is at least half the true one, but it does not resolve a tenth of the accuracy aimed at.
    assert error < 2 * stated + 0.001


@pytest.mark.parametrize("name", PAIRS)
def test_distances_are_within_a_hundredth_of_the_linear_programme(name):
    *ends, parts = PAIRS[name]
    exact = on_points(ends, parts)
    if parts > 2:
        # So short a move needs many points, and what they still add to it falls as the square of their spacing.
        exact += (exact - on_points(ends, parts // 2)) / 3
    assert_near(fb.distance(*ends, mass=1), exact)


@pytest.mark.parametrize("dimension", [1, 2])
def test_samples_get_pixels_fine_enough_for_their_spacing(dimension):
    random = np.random.default_rng(dimension)
    x, y, weights = random.normal(size=(30, dimension)), random.random((20, dimension)), random.random(20)
    result = fb.distance(fb.Samples(x), fb.Samples(y, weights), mass=1)
    assert_near(result, programme(np.ones(30), x, weights, y))


def test_a_shift_across_the_short_side_of_long_pixels_counts_in_full():
    a, b = (gaussian((at, 0.5), (0.06, 0.1), 24, 24) for at in (0.3, 0.7))
    assert_near(fb.distance(a, b, bounds=[[0, 1], [0, 50]], mass=1), 0.4)


def test_the_squares_of_several_distances_add_up_by_their_masses():
    small, large, _ = balls(48, 48)
    result = fb.distance([small, 3 * large, small], [large, 3 * small, small])
    assert_near(result, (4 * 8 * 0.0326563) ** 0.5)


def test_the_momentum_is_the_density_times_the_velocity_of_the_dilation():
    solution = fb.distance(*balls(64, 64)[:2])._source.solution
    x, rho = solution.plan.data.points.x[:, 0], solution.density(0.5)[0]
    exact = rho * ([0.5, 0, 0] + (x - [0.45, 0.5, 0]) * 0.15 / 0.175)
    assert np.abs(solution.snapshot(0.5)[1][0, :, 0] - exact).sum() < 0.01 * np.abs(exact).sum()
