import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import fenicsbary as fb
from tests.methods.static.specimens import averaged, ball, balls, gaussian, l1

pytestmark = pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")

GAUSSIANS = np.array([[(0.3, 0.35), (0.04, 0.08)], [(0.68, 0.4), (0.08, 0.04)], [(0.5, 0.7), (0.06, 0.06)]])


def gaussians(weights, *shape):
    return [gaussian(*member, *shape) for member in (*GAUSSIANS, np.average(GAUSSIANS, 0, weights))]


def shifted(picture, *shifts):
    return [np.roll(np.pad(picture, [(0, 14), (0, 14)]), shift, (0, 1)) for shift in shifts]


def rings(n):
    def ring(at, radius):
        return averaged(lambda x, y: abs(np.hypot(x - at, y - 0.5) - radius) < radius / 16, n, n)

    return [ring(0.2, 0.1), ring(0.7, 0.25), ring(0.45, 0.175)]


NOISE = np.random.default_rng(0).random((18, 15)) + 0.1
# The inputs and then their barycenter, the options, and the L1 error allowed.
CASES = {
    "Gaussians": (lambda: gaussians(None, 128, 128), {}, 0.0032),
    "weighted, on oblong pixels": (
        lambda: gaussians([1, 2, 4], 90, 37),
        {"weights": [1, 2, 4], "bounds": [[0, 1]] * 2},
        0.015,
    ),
    "discs": (lambda: balls(128, 128), {}, 0.025),
    "coarse discs": (lambda: balls(32, 32), {}, 0.06),
    "balls": (lambda: balls(36, 36, 36), {}, 0.085),
    "thin rings": (lambda: rings(64), {}, 0.15),
    "noise, far": (lambda: shifted(NOISE, (0, 0), (12, 8), (6, 4)), {}, 0.03),
    "noise, near": (lambda: shifted(NOISE, (0, 0), (2, 0), (1, 0)), {}, 0.03),
    "thirty decades": (lambda: shifted(NOISE**30, (0, 0), (12, 8), (6, 4)), {}, 0.05),
    "single pixels": (lambda: shifted(np.ones((1, 1)), (1, 2), (13, 10), (7, 6)), {}, 0.05),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms_are_met_and_the_error_is_stated_truly(name):
    make, options, allowed = CASES[name]
    *inputs, exact = make()
    result = fb.barycenter(inputs, **options)
    error, stated = l1(result.barycenter, exact), result.summary["errors"]["total"]
    assert result.converged and result.summary["method"] == "static"
    assert error < allowed
    assert error / 2 <= stated <= 5 * max(error, 0.01)


def test_the_objective_of_two_discs_is_the_closed_form():
    assert fb.barycenter(balls(96, 96)[:2]).objective == pytest.approx(0.0326563, rel=1e-3)


def test_a_smaller_accuracy_cuts_the_pixels_and_comes_closer():
    *inputs, exact = balls(64, 64)
    assert l1(fb.barycenter(inputs, accuracy=0.01).barycenter, exact) < 0.9 * l1(
        fb.barycenter(inputs).barycenter, exact
    )


def test_hundreds_of_translates_meet_at_their_mean():
    centres = np.random.default_rng(1).uniform(0.3, 0.7, (200, 2))
    inputs = [gaussian(centre, (0.07, 0.07), 24, 24) for centre in centres]
    assert l1(fb.barycenter(inputs).barycenter, gaussian(centres.mean(axis=0), (0.07, 0.07), 24, 24)) < 0.015


def test_it_agrees_with_the_spacetime_method_on_smooth_data():
    inputs = [averaged(f, 32, 32) for f in (lambda x, y: 1 + 3 * x * y, lambda x, y: 2 + np.cos(3 * x + y) - y)]
    static, fast = fb.barycenter(inputs), fb.barycenter(inputs, cells=[4, 4], time_cells=2, tolerance=1e-5)
    assert static.objective == pytest.approx(fast.objective, rel=0.005)
    # The difference lies in the two pixels next to the walls, which are a quarter of these.
    assert l1(static.barycenter, np.asarray(fast.barycenter)) < 0.015
    assert l1(static.density(1, 0.4), np.asarray(fast.density(1, 0.4))) < 0.01


@pytest.mark.parametrize("weight", [0, 1e-4, 0.25])
def test_each_path_is_the_closed_form_however_little_its_weight(weight):
    result, t = fb.barycenter(balls(64, 64)[:2], [1 - weight, weight]), 0.6
    share = 1 - t * (1 - weight)  # of the way from the first disc to the second
    assert l1(result.density(1, t), ball((0.2 + 0.5 * share, 0.5), 0.1 + 0.15 * share, 64, 64)) < 0.05
    assert np.asarray(result.density(1, 1)) == pytest.approx(np.asarray(result.barycenter))


def test_a_flat_density_that_is_stretched_shows_no_moire():
    square = averaged(lambda x, y: (abs(x - 0.5) < 0.25) & (abs(y - 0.5) < 0.25), 64, 64)
    result = fb.barycenter([square, np.ones((64, 64))], [0.57, 0.43])
    for field, side in ((result.barycenter, 0.715), (result.density(0, 0.37), 0.5 + 0.37 * 0.215)):
        assert np.asarray(field)[20:44, 20:44] == pytest.approx(side**-2, rel=0.01)


def test_mass_that_parts_leaves_no_haze_between():
    block, halves = np.zeros((2, 48, 48))
    block[20:29, 4:12] = 2
    halves[:9, 36:44] = halves[39:, 36:44] = 1
    halfway = np.asarray(fb.distance(block, halves).density(0, 0.5))
    assert halfway[19:29].sum() < 0.003 * halfway.sum()


@settings(max_examples=15)
@given(array_shapes(max_dims=3, max_side=4).flatmap(lambda s: arrays(int, (3, *s), elements=st.integers(-9, 3))))
def test_any_picture_keeps_its_mass_its_sign_and_the_mean_of_the_centres(exponents):
    inputs = 10.0**exponents * (exponents > -6)
    inputs.reshape(3, -1)[:, 0] += 1e-3
    result = fb.barycenter(list(inputs), mass=1)
    starts = [result.density(i, 0) for i in range(3)]
    for field in result.barycenter, result.density(2, 0.3):
        assert field.values.min() >= 0 and field.values @ field.weights == pytest.approx(1)
    # The centre of a pixel may be half its side from that of the mass in it.
    centres = [(field.values * field.weights) @ field.points for field in (*starts, result.barycenter)]
    assert centres[3] == pytest.approx(np.mean(centres[:3], axis=0), abs=0.4 / max(inputs.shape[1:]))
