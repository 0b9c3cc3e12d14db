"""The static method with growth, on pixels."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import fenicsbary as fb
from fenicsbary.methods.static.time_steps import Moves
from fenicsbary.pipeline import Case, run
from fenicsbary.results.checkpoint import read_checkpoint, write_checkpoint
from tests.cases import plan_of
from tests.methods.static.specimens import ball, between_point_masses, gaussian, l1

pytestmark = pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")

GROWTH = {"network": "growth", "alpha": 16}
SMOOTH = [0.2 + gaussian((0.35, 0.4), (0.12, 0.12), 48, 48), 0.3 + 2 * gaussian((0.6, 0.55), (0.15, 0.1), 48, 48)]
# A disc moves and grows, and another grows from nothing beyond its reach.
DISCS = [ball((0.25, 0.3), 0.1, 48, 48), 4 * ball((0.5, 0.45), 0.15, 48, 48) + ball((0.88, 0.88), 0.07, 48, 48)]


def mass(field):
    return field.values @ field.weights


def exact_distance(a, b, alpha):
    """Each point's mass is shared among the pairs that it is in, and each pair costs as two point masses do.

    The best shares at one end follow from those at the other by Cauchy and Schwarz, so the two are improved in turn.
    """
    x, y = (np.argwhere(pixels > 0) / len(pixels) for pixels in (a, b))
    a, b = (pixels[pixels > 0] / pixels.size for pixels in (a, b))
    squares = np.cos(np.minimum(cdist(x, y) * alpha**0.5 / 2, np.pi / 2)) ** 2
    shares = np.ones(squares.shape)
    for _ in range(1000):
        theirs = squares * shares * b / ((squares * shares).sum(axis=0) + 1e-300)
        shares = squares * theirs * (a / ((squares * theirs).sum(axis=1) + 1e-300))[:, None] + 1e-100
    return (4 / alpha * (a.sum() + b.sum() - 2 * np.sqrt(shares * theirs * squares).sum())) ** 0.5


@pytest.mark.parametrize(("angle", "ratio"), [(0.3, 3), (1, 1000), (1.3, 1), (2, 3)])
def test_small_spots_are_as_far_apart_as_point_masses(angle, ratio):
    a, b = (gaussian((x, 0.5), (0.01, 0.04), 128, 32) for x in (0.25, 0.75))
    result = fb.distance(a, ratio * b, network="growth", alpha=(4 * angle) ** 2, bounds=[[0, 1], [0, 0.25]])
    assert result.converged and result.summary["method"] == "static"
    assert result.distance == pytest.approx(between_point_masses(0.25, ratio / 4, 0.5, (4 * angle) ** 2), rel=0.01)


@settings(max_examples=12, deadline=None)
@given(st.floats(-3, 3), st.floats(-1, 2.5), st.sampled_from([(40,), (12, 12), (6, 6, 6)]), st.floats(0.1, 0.9))
def test_uniform_densities_grow_in_place(log_ratio, log_alpha, shape, weight):
    ends, options = [np.full(shape, 2.0), np.full(shape, 2 * 10**log_ratio)], GROWTH | {"alpha": 10**log_alpha}
    roots = np.sqrt([end.mean() for end in ends])
    distance = 2 * abs(roots[1] - roots[0]) / options["alpha"] ** 0.5
    assert fb.distance(*ends, method="static", **options).distance == pytest.approx(distance, rel=0.005, abs=1e-3)
    result = fb.barycenter(ends, [1 - weight, weight], method="static", **options)
    assert l1(result.barycenter, np.full(shape, (roots @ [1 - weight, weight]) ** 2)) < 0.015
    assert result.objective == pytest.approx(weight * (1 - weight) * distance**2 / 2, rel=0.01, abs=1e-4)


@pytest.mark.parametrize("steps", [None, 2, 12])
def test_sharp_shapes_have_the_exact_distance_in_any_number_of_steps(steps, monkeypatch):
    if steps:
        monkeypatch.setattr(Moves, "fewest_steps", lambda *_: steps)
    result = fb.distance(*DISCS, network="growth", alpha=36)
    assert result.converged and result.distance == pytest.approx(exact_distance(*DISCS, 36), rel=0.01)


def test_the_mass_on_the_way_is_quadratic_in_time_also_where_it_grows_from_nothing():
    result = fb.distance(*DISCS, network="growth", alpha=36)
    moved = (6 - 9 * result.distance**2) / 2
    for t in 0.1, 0.5, 0.75, 0.97:
        density = result.density(0, t)
        assert mass(density) == pytest.approx((1 - t) ** 2 + 2 * t * (1 - t) * moved + 5 * t * t, rel=0.02)
        assert np.asarray(density)[36:, 36:].sum() / 48**2 == pytest.approx(t * t, abs=0.02)


@pytest.fixture(scope="module")
def both_methods():
    grid = {"cells": [6, 6], "time_cells": 2, "tolerance": 2e-4}
    return [fb.barycenter(SMOOTH, [1, 2], **GROWTH, **options) for options in ({}, grid)]


def test_it_agrees_with_the_spacetime_method(both_methods):
    static, spacetime = both_methods
    assert (static.summary["method"], spacetime.summary["method"]) == ("static", "fast")
    assert static.objective == pytest.approx(spacetime.objective, rel=0.01)
    assert l1(static.barycenter, np.asarray(spacetime.barycenter)) < 0.015
    points = [[0.35, 0.4], [0.5, 0.5], [0.2, 0.7]]
    for i in range(2):
        assert l1(static.density(i, 0.4), np.asarray(spacetime.density(i, 0.4))) < 0.02
        assert static.map(i, points) == pytest.approx(spacetime.map(i, points), abs=0.004)
    assert static.weight_gradient() == pytest.approx(spacetime.weight_gradient(), rel=0.03)


@pytest.mark.parametrize("densities", [SMOOTH, DISCS], ids=["smooth", "sharp"])
def test_the_gradients_are_those_of_differences(densities):
    a, b = densities

    def solved(a, b):
        return fb.distance(a, b, accuracy=0.003, **GROWTH)

    result, step = solved(a, b), 0.02
    for end, change in enumerate([a * np.linspace(0, 2, 48), b * np.linspace(2, 0, 48)[:, None]]):
        up, down = (
            solved(*(x + sign * step * change * (i == end) for i, x in enumerate(densities))) for sign in (1, -1)
        )
        gradient = np.asarray(result.gradient(0, target=bool(end)))
        assert np.mean(gradient * change) == pytest.approx((up.objective - down.objective) / (2 * step), rel=0.03)


def test_an_input_without_weight_gets_its_path_to_the_others_barycenter(both_methods):
    third = 5 * gaussian((0.5, 0.3), (0.1, 0.1), 48, 48)
    result = fb.barycenter([*SMOOTH, third], [1, 2, 0], **GROWTH)
    assert l1(result.barycenter, np.asarray(both_methods[0].barycenter)) < 0.01
    alone = fb.distance(third, np.asarray(result.barycenter), **GROWTH)
    assert l1(result.density(2, 0.5), np.asarray(alone.density(0, 0.5))) < 0.02


def test_a_result_of_either_method_is_a_start(both_methods):
    wanted = fb.barycenter(SMOOTH, [1, 2.05], **GROWTH)
    for earlier in both_methods:
        calls = []
        found = fb.barycenter(SMOOTH, [1, 2.05], initial=earlier, callback=calls.append, **GROWTH)
        assert len(calls) == found.iterations, "it took no coarse level"
        assert l1(found.barycenter, np.asarray(wanted.barycenter)) < 0.01


@pytest.mark.parametrize("kind", ["barycenter", "distance"])
def test_a_run_resumed_at_any_stage_ends_as_if_never_stopped(tmp_path, kind):
    plan = plan_of(DISCS, **GROWTH) if kind == "barycenter" else plan_of(DISCS[:1], targets=DISCS[1:], **GROWTH)
    folders = []

    def keep(progress):
        if len(progress.history) in (2, 12):
            folders.append(tmp_path / str(len(folders)))
            write_checkpoint(folders[-1], progress)
        return False

    whole = run(Case(plan, 0), keep)
    assert len(folders) >= 3
    for folder in folders:
        assert run(Case(plan, 0), resume=read_checkpoint(folder, plan)).history == whole.history


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"alpha": [1, 2]}, "different strengths"),
        ({"alpha": [1, 0]}, "for every density"),
        ({"reaction_mobility": "constant"}, "constant"),
        ({"alpha": 1e9}, "no further than"),
        ({"alpha": 1e-12}, "no further than"),
    ],
)
def test_growth_that_it_cannot_take_is_refused_by_name_and_left_to_the_spacetime_method(options, words):
    with pytest.raises(fb.InputError, match=words):
        plan_of(SMOOTH, method="static", **GROWTH | options)
    assert plan_of(SMOOTH, **GROWTH | options).config.solver.method == "fast"


def test_spots_beyond_each_others_reach_converge_from_a_potential_near_its_bound():
    a, b = (gaussian((x, 0.5), (0.012, 0.012), 160, 160) for x in (0.2, 0.8))
    result = fb.distance(a / a.mean(), 2 * b / b.mean(), network="growth", alpha=50, max_iterations=100)
    assert result.converged
    assert result.distance == pytest.approx((4 / 50 * 3) ** 0.5, rel=0.01)
