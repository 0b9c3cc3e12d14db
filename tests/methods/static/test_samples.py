"""Samples, solved on the points and on pixels."""

import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from matplotlib.image import BboxImage

import fenicsbary as fb
from fenicsbary.methods.static.pixels import counts, levels
from fenicsbary.methods.static.points import scope
from fenicsbary.results.result import solution_of
from tests.methods.static.programmes import assigned, least_cost, squares, with_growth

pytestmark = pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")

SEEDS, DIMENSIONS, SIDES = st.integers(0, 10**6), st.integers(1, 3), st.tuples(*[st.booleans()] * 3)


@pytest.fixture(autouse=True, scope="module")
def _few_pixels():
    """They only show an answer that was found on the points, but take most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(counts, "_MOST", {1: 2**12, 2: 2**12, 3: 2**15})
        yield


def cloud(random, count, dimension):
    """With clusters, repeats or points on a lattice, by chance."""
    x = random.normal(size=(count, dimension)) * random.uniform(0.1, 1, dimension) + random.normal(size=dimension)
    return [x, x + 4 * random.integers(2, size=(count, 1)), x[random.integers(count, size=count)], x.round(1)][
        random.integers(4)
    ]


def box(sides, dimension):
    """The options, and the periods. Clouds reach well beyond a periodic side."""
    sides = list(sides[:dimension])
    options = {"bounds": [[-1, 2] if side else [-30, 30] for side in sides], "periodic": sides}
    return (options if any(sides) else {}), np.where(sides, 3, np.inf)


def assert_exact(result, exact, rel=1e-8):
    assert result.converged and result.summary["errors"]["total"] < 1e-7
    assert result.distance == pytest.approx(exact, rel=rel, abs=1e-9)


def assert_stated(result, exact, most):
    found = result.objective if result.distance is None else result.distance
    assert abs(found / exact - 1) <= 2 * result.summary["errors"]["total"] <= 2 * most


@settings(max_examples=18)
@given(SEEDS, DIMENSIONS, st.integers(1, 400), st.integers(1, 5), SIDES)
@example(0, 2, 2000, 1, (True,) * 3)
@example(1, 3, 1000, 2, (True, False, True))
@example(2, 1, 1, 1, (True,) * 3)
def test_distances_are_those_of_the_best_assignment(seed, dimension, count, copies, sides):
    """Whole weights stand for so many points."""
    random, (options, periods) = np.random.default_rng(seed), box(sides, dimension)
    x, y = cloud(random, count, dimension), cloud(random, max(count // copies, 1), dimension)
    weights = random.multinomial(count, np.full(len(y), 1 / len(y)))
    result = fb.distance(fb.Samples(x), fb.Samples(y, weights), mass=1, **options)
    assert_exact(result, assigned(x, y.repeat(weights, axis=0), periods)[0])


@settings(max_examples=20)
@given(SEEDS, DIMENSIONS, st.integers(1, 90), st.integers(1, 30), SIDES)
def test_any_weights_give_the_linear_programme_at_the_mean_mass(seed, dimension, n, m, sides):
    random, (options, periods) = np.random.default_rng(seed), box(sides, dimension)
    x, y, a, b = cloud(random, n, dimension), cloud(random, m, dimension), random.random(n) ** 3, 9 * random.random(m)
    exact = (least_cost(squares(x, y, periods), a, b) * (a.sum() + b.sum()) / 2) ** 0.5
    assert_exact(fb.distance(fb.Samples(x, a), fb.Samples(y, b), **options), exact, 1e-6)


@settings(max_examples=15)
@given(SEEDS, DIMENSIONS, st.integers(1, 2000), st.floats(0, 6), st.floats(-3, 1))
def test_a_shift_keeps_its_length_beside_far_outliers(seed, dimension, count, far, near):
    random = np.random.default_rng(seed)
    x = np.r_[cloud(random, count, dimension), 10**far * random.normal(size=(3, dimension))]
    weights, shift, order = (
        10 ** random.uniform(-6, 0, len(x)),
        random.normal(size=dimension),
        random.permutation(len(x)),
    )
    shift *= 10**near / np.linalg.norm(shift)
    result = fb.distance(fb.Samples(x, weights), fb.Samples(x[order] + shift, 7 * weights[order]), mass=1)
    assert result.converged and result.distance == pytest.approx(10**near, rel=1e-6)


@settings(max_examples=15)
@given(SEEDS, DIMENSIONS, st.integers(1, 80), st.integers(1, 15), st.floats(-1, 2), SIDES)
def test_growth_gives_the_cone_programme(seed, dimension, n, m, log_alpha, sides):
    random, (options, periods) = np.random.default_rng(seed), box(sides, dimension)
    x, y, a, b = cloud(random, n, dimension), cloud(random, m, dimension), random.random(n), 3 * random.random(m)
    y[0] += 20
    result = fb.distance(fb.Samples(x, a), fb.Samples(y, b), network="growth", alpha=10**log_alpha, **options)
    assert_exact(result, with_growth(x, a, y, b, 10**log_alpha, periods), 1e-6)


def test_growth_takes_weights_of_any_size():
    random = np.random.default_rng(0)
    (x, y), (a, b) = random.random((2, 30, 2)), 10 ** (-200 * random.random((2, 30)))
    a, b = a / a.sum(), b / b.sum()
    result = fb.distance(fb.Samples(x, a), fb.Samples(y, b), network="growth", alpha=5)
    assert_exact(result, with_growth(x[a > 1e-12], a[a > 1e-12], y[b > 1e-12], b[b > 1e-12], 5), 1e-5)


@pytest.mark.parametrize("alpha", [1e-9, 1e9])
def test_growth_ends_in_plain_transport_and_in_none(alpha):
    x, y = np.random.default_rng(0).normal(size=(2, 300, 2))
    exact = assigned(x, y)[0] if alpha < 1 else (8 / alpha) ** 0.5
    assert_exact(fb.distance(fb.Samples(x), fb.Samples(y), network="growth", alpha=alpha, mass=1), exact, 1e-6)


@pytest.mark.parametrize("options", [{}, {"network": "growth", "alpha": 1}])
def test_a_cloud_is_no_way_from_itself(options):
    x = np.random.default_rng(0).normal(size=(200, 2))
    assert_exact(fb.distance(fb.Samples(x), fb.Samples(x[::-1]), **options), 0)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_each_sample_goes_to_the_mean_of_its_partners_also_when_loaded(dimension, tmp_path):
    random = np.random.default_rng(dimension)
    x, y = random.random((40, dimension)), random.random((80, dimension)) + 0.2
    means = y[assigned(x.repeat(2, axis=0), y)[1]].reshape(40, 2, -1).mean(axis=1)
    result = fb.distance(fb.Samples(x), fb.Samples(y), mass=1, snapshots=3, bounds=[[0, 2]] * dimension)
    result.save(tmp_path, plots=False)
    for each in result, fb.load_result(tmp_path), pickle.loads(pickle.dumps(result)):
        assert each.map(0, x) == pytest.approx(means, abs=1e-12)
        assert each.map(0, x.astype(np.float32), 0.25) == pytest.approx(x + (means - x) / 4, abs=1e-6)
        assert np.isnan(each.map(0, np.full((1, dimension), 1.9))).all()
        halfway = each.density(0, 0.5)
        centre = (halfway.values * halfway.weights) @ halfway.points[:, :dimension]
        assert centre == pytest.approx((x.mean(axis=0) + y.mean(axis=0)) / 2, abs=1e-3)


def test_a_growing_sample_follows_the_closed_form_and_one_out_of_reach_fades():
    """√m e^(ix√α/2) moves along a straight line, here from 1 to 2 e^i."""
    x, y = fb.Samples([[0, 0], [9, 0]]), fb.Samples([[0, 1], [5, 5]], [4, 2])
    result, z = fb.distance(x, y, network="growth", alpha=4), 0.7 + 0.6 * np.exp(1j)
    assert_exact(result, (abs(1 - 2 * np.exp(1j)) ** 2 + 1 + 2) ** 0.5)
    assert result.map(0, x.points, 0.3) == pytest.approx(np.array([[0, np.angle(z)], [9, 0]]))
    field = result.density(0, 0.3)
    masses, (along, _, _) = field.values * field.weights, field.points.T
    parts = [masses[abs(along - centre) < 1].sum() for centre in (0, 9, 5)]
    assert parts == pytest.approx([abs(z) ** 2, 0.7**2, 2 * 0.3**2])


@pytest.mark.parametrize("options", [{"mass": 1}, {"network": "growth", "alpha": 2}], ids=["plain", "growth"])
@pytest.mark.parametrize(("dimension", "kind"), [(1, "distance"), (2, "distance"), (2, "barycenter")])
def test_the_gradient_is_the_cost_of_more_mass_at_a_pixel(options, dimension, kind):
    random, options = (
        np.random.default_rng(1),
        options | {"bounds": [[0, 1]] * dimension, "periodic": [True] * dimension},
    )
    x, y, a, b = random.random((9, dimension)), random.random((7, dimension)), random.random(9), 3 * random.random(7)

    def solved(*ends):
        return fb.distance(*ends, **options) if kind == "distance" else fb.barycenter(ends, [1, 2], **options)

    ends = [fb.Samples(x, a), fb.Samples(y, b)]
    result = solved(*ends)
    for end, own in enumerate(ends):
        gradient = result.gradient(0, target=end == 1) if kind == "distance" else result.gradient(end)
        for pixel in random.integers(len(gradient.values), size=3):
            more = fb.Samples(np.r_[own.points, gradient.points[[pixel], :dimension]], np.r_[own.weights, 1e-4])
            change = solved(*[more if other is own else other for other in ends]).objective - result.objective
            assert change / 1e-4 == pytest.approx(gradient.values[pixel], abs=0.03 * np.ptp(gradient.values))


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("is_source", [True, False])
def test_a_lattice_against_the_flat_box_costs_the_variance_of_its_cells(dimension, is_source):
    lattice = (np.indices((3,) * dimension).reshape(dimension, -1).T + 0.5) / 3
    ends = [fb.Samples(lattice), np.ones((10,) * dimension)][:: 1 if is_source else -1]
    result = fb.distance(*ends, mass=1)
    assert_stated(result, (dimension / 108) ** 0.5, 0.02)
    starts = lattice + (not is_source) * 0.03
    assert result.map(0, starts) == pytest.approx(lattice, abs=0.02)
    # Halfway, each cell has shrunk to half its size.
    halfway = result.density(0, 0.5)
    offsets = abs(halfway.points[:, :dimension] % (1 / 3) - 1 / 6).max(axis=1)
    assert (halfway.values * halfway.weights)[offsets < 0.14].sum() == pytest.approx(1, abs=0.05)


@settings(max_examples=8)
@given(SEEDS, st.integers(1, 40), st.booleans())
def test_samples_against_pixels_state_at_least_half_their_error(seed, count, is_periodic):
    """Samples on one row against stripes: across them the cost is a variance, and along them that of the line."""
    random = np.random.default_rng(seed)
    x, stripes = random.random(count), random.random(12) ** 4 * (random.random(12) < 0.7) + np.eye(12)[seed % 12]
    along = fb.distance(fb.Samples(x), stripes, mass=1, periodic=[is_periodic]).distance
    ends = fb.Samples(np.c_[x, np.full(count, 1 / 24)]), stripes[:, None]
    assert_stated(fb.distance(*ends, mass=1, periodic=[is_periodic, False]), math.hypot(along, 12**-1.5), 0.01)


def test_one_sample_grows_into_a_picture_as_far_as_it_reaches():
    """Dist² = 4/α (m + |ν| − 2 √(m ∫ cos² dν))."""
    places = (np.indices((400, 400)).reshape(2, -1).T + 0.5) / 400
    cosines = np.cos(np.minimum(3 * np.linalg.norm(places - [0.3, 0.4], axis=1), np.pi / 2))
    result = fb.distance(fb.Samples([[0.3, 0.4]]), np.full((8, 8), 2.0), network="growth", alpha=36)
    assert_stated(result, ((3 - 2 * (2 * np.mean(cosines**2)) ** 0.5) / 9) ** 0.5, 0.01)
    assert np.asarray(result.density(0, 1 - 1e-9)) == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_barycenter_of_two_clouds_lies_between_partners(dimension):
    x, y = np.random.default_rng(0).normal(size=(2, 150, dimension))
    distance, partners = assigned(x, y)
    result, between = fb.barycenter([fb.Samples(x), fb.Samples(y)], [1, 3], mass=1), (x + 3 * y[partners]) / 4
    assert result.objective == pytest.approx(3 / 32 * distance**2, rel=1e-8)
    assert result.map(0, x) == pytest.approx(between) and result.map(1, y[partners]) == pytest.approx(between)
    field = result.barycenter
    assert (field.values * field.weights) @ field.points[:, :dimension] == pytest.approx(between.mean(axis=0))
    assert result.weight_gradient() == pytest.approx(np.array([3, -1]) / 16 * distance**2)


def test_many_samples_on_a_line_meet_at_the_mean_of_their_quantiles():
    places, weights = np.sort(np.random.default_rng(0).standard_cauchy((4, 30_000))), np.array([0.1, 0.2, 0.3, 0.4])
    result = fb.barycenter([fb.Samples(row[::-1]) for row in places], weights, mass=1)
    assert result.objective == pytest.approx(weights @ np.mean((places - weights @ places) ** 2, axis=1) / 2, rel=1e-9)


def test_the_squares_of_several_pairs_add_up_by_their_masses():
    x, y, z = np.random.default_rng(0).random((3, 50, 2))
    result = fb.distance([fb.Samples(x), fb.Samples(y)], [fb.Samples(y), fb.Samples(z)], mass=[1, 3])
    assert_exact(result, (assigned(x, y)[0] ** 2 + 3 * assigned(y, z)[0] ** 2) ** 0.5)


X, Y = np.random.default_rng(5).normal(size=(2, 900, 2))
FAR = [[3000, 0]]
MANY = {
    "one draw and another": (X, Y, 0.5),
    "a shift": (X, Y + 1, 0.02),
    "few against many": (X[:9].repeat(100, axis=0), Y, 0.1),
    "an outlier": (np.r_[X, FAR], np.r_[Y, FAR] + 1, 0.1),
}


@pytest.mark.parametrize("name", MANY)
def test_too_many_samples_are_pooled_or_binned_and_the_loss_is_stated(name, monkeypatch):
    monkeypatch.setattr(scope, "_MOST", 150)
    monkeypatch.setattr(levels, "_SAMPLES_PIXELS", 2**14)
    x, y, most = MANY[name]
    result = fb.distance(fb.Samples(x), fb.Samples(y), mass=1)
    assert_stated(result, assigned(x, y)[0], most)
    assert np.nanmean(result.map(0, x), axis=0) == pytest.approx(y.mean(axis=0), abs=0.02)


def test_the_pixels_of_many_samples_follow_the_length_of_the_moves(monkeypatch):
    monkeypatch.setattr(scope, "_MOST", 150)
    sizes = []
    for shift in 0.05, 1:
        result = fb.distance(fb.Samples(X), fb.Samples(X + np.array([shift, 0])), mass=1)
        assert result.distance == pytest.approx(shift, rel=0.03)
        sizes.append(math.prod(solution_of(result).plan.transport.hierarchy.finest))
    assert sizes[0] > 3 * sizes[1]


@pytest.mark.parametrize("options", [{}, {"method": "static", "cells": [12, 12]}, {"cells": [3, 3], "time_cells": 1}])
def test_what_bins_lose_of_a_barycenters_objective_is_stated(options):
    x, y = np.random.default_rng(0).normal(size=(2, 1100, 2))
    result = fb.barycenter([fb.Samples(x), fb.Samples(y), fb.Samples(y)], [2, 1, 1], mass=1, **options)
    assert_stated(result, assigned(x, y)[0] ** 2 / 8, 2 if options else 0.6)


def test_a_run_that_is_stopped_says_so_and_states_its_error():
    seen, ends, exact = [], (fb.Samples(X), fb.Samples(Y)), assigned(X, Y)[0]
    whole = fb.distance(*ends, mass=1, callback=seen.append)
    assert len(seen) > 2 and seen[-1] == whole.history
    stopped = fb.distance(*ends, mass=1, callback=lambda history: True)
    assert stopped.summary["status"] == "interrupted"
    assert_stated(stopped, exact, 2)
    with pytest.warns(fb.ConvergenceWarning):
        short = fb.distance(*ends, mass=1, max_iterations=1)
    assert short.iterations == 1 and short.distance > whole.distance
    assert_stated(short, exact, 0.1)


def test_pot_is_loaded_without_the_frameworks_and_the_users_own_import_gets_them(tmp_path):
    (tmp_path / "torch.py").write_text("import sys\nsys.asked = True\nraise ImportError\n")
    code = (
        "import os, sys; from fenicsbary.methods.static.points.simplex import _emd; ours = _emd()\n"
        "assert not hasattr(sys, 'asked') and not [name for name in os.environ if name.startswith('POT_')]\n"
        "import ot\n"
        "assert sys.asked and ot.lp.emd_wrap.emd_c and ot.emd2([], [], ours([], [], ot.unif(1)[None])) == 1"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_the_overview_shows_both_the_samples_and_the_picture_that_they_turn_into():
    result = fb.distance(fb.Samples([[0.2, 0.3], [0.7, 0.6]]), np.pad(np.ones((200, 200)), 100), mass=1)
    first, *_, last = (image.get_array() for image in result.plot().findobj(BboxImage))
    for panel, least in (first, 20), (last, 10_000):
        assert (abs(panel - panel[0, 0].astype(int)).sum(axis=-1) > 100).sum() > least
