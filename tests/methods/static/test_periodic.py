"""Periodic sides: the circle, which is exact, and pixels that wrap."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fenicsbary as fb
from tests.methods.static.programmes import assigned, circle_objective
from tests.methods.static.specimens import gaussian, l1

pytestmark = pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")

CIRCLE = {"bounds": [[0, 1]], "periodic": [True], "mass": 1}


def particles(histogram, each):
    """Even parts of the mass, in order. The counts are whole."""
    parts = [i + (np.arange(each * n) + 0.5) / (each * n) for i, n in enumerate(histogram) if n]
    return np.concatenate(parts) / len(histogram)


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(2, 12))
def test_histograms_on_a_circle_are_as_far_apart_as_their_particles(seed, bins):
    random = np.random.default_rng(seed)
    a, b = random.multinomial(6, random.dirichlet(np.ones(bins)), 2)
    exact = assigned(*(particles(end, 50)[:, None] for end in (a, b)), 1)[0]
    result = fb.distance(a, b, **CIRCLE)
    assert result.summary["method"] == "static" and result.distance == pytest.approx(exact, rel=1e-3, abs=1e-12)
    turned = fb.distance(np.roll(a, 1), np.roll(b, 1), **CIRCLE)
    assert turned.distance == pytest.approx(result.distance, rel=1e-9)
    assert np.asarray(result.density(0, 1 - 1e-9)) == pytest.approx(b / b.mean(), abs=1e-5)


@settings(max_examples=25)
@given(st.integers(0, 999), st.integers(2, 4), st.booleans())
def test_barycenters_of_samples_on_a_circle_are_those_of_the_linear_programme(seed, count, is_even):
    random = np.random.default_rng(seed)
    places = [random.random(4 if is_even else random.integers(1, 6)) ** random.uniform(0.3, 3) for _ in range(count)]
    masses = [np.ones(len(x)) if is_even else random.random(len(x)) for x in places]
    weights = random.dirichlet(np.ones(count))
    result = fb.barycenter(list(map(fb.Samples, places, masses)), weights, **CIRCLE)
    assert result.objective == pytest.approx(circle_objective(places, masses, weights), rel=1e-8)


@pytest.mark.parametrize("shifts", [(-20, 10), (-30, -10, 0, 20)])
def test_bumps_meet_across_the_seam(shifts):
    bump = np.roll(gaussian([0.5], [0.015], 200), 100)
    result = fb.barycenter([np.roll(bump, shift) for shift in shifts], **CIRCLE)
    assert l1(result.barycenter, np.roll(bump, -5)) < 1e-6
    assert result.objective == pytest.approx(np.var(shifts) / 200**2 / 2, rel=1e-6)
    assert result.map(0, [shifts[0] / 200]) == pytest.approx([0.975], abs=1e-4)


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("start", [0, 0.125, 0.5, 0.875, -3])
def test_of_two_ways_round_that_are_as_long_mass_takes_the_one_upwards(dimension, start):
    x, half = np.full((1, dimension), start), np.eye(dimension)[0] / 2
    result = fb.distance(fb.Samples(x), fb.Samples(x + half), bounds=[[0, 1]] * dimension, periodic=[True] * dimension)
    assert result.distance == pytest.approx(0.5) and result.map(0, x, 0.5) == pytest.approx((x + half / 2) % 1)


@pytest.mark.parametrize("shape", [(60,), (40, 12)])
def test_the_gradient_goes_round(shape):
    x = (np.indices(shape)[0] + 0.5) / shape[0]
    a, b = 1.1 + np.cos(2 * np.pi * x), 1.1 + np.sin(2 * np.pi * x + 0.4)
    change, options = 0.02 * np.sin(2 * np.pi * x + 1), {"mass": 1, "periodic": [True] * len(shape)}
    up, down = (fb.distance(a + sign * change, b, **options).objective for sign in (1, -1))
    gradient = fb.distance(a, b, **options).gradient(0)
    assert (gradient.values * gradient.weights) @ change.ravel() == pytest.approx((up - down) / 2, rel=0.02)


@pytest.mark.parametrize(
    ("shape", "sides"), [((48, 40), [True, True]), ((41, 37), [False, True]), ((30, 20, 32), [True, False, True])]
)
def test_a_blob_takes_the_short_way_across_periodic_sides(shape, sides):
    blob, axes = gaussian([0.5 * n / max(shape) for n in shape], [0.06] * len(shape), *shape), range(len(shape))
    # The move is so short that not even the tails gain by going the other way round.
    ends, move = [np.roll(blob, k, axes) for k in (-2, 2)], np.full(len(shape), 4)
    # Turned by half a period, the same move crosses each seam.
    turn, size = np.where(sides, np.array(shape) // 2, 0), max(shape)
    turned = [np.roll(end, turn, axes) for end in ends]
    result, walled = fb.distance(*turned, periodic=sides, mass=1), fb.distance(*ends, mass=1)
    assert result.converged and result.summary["method"] == "static"
    assert result.distance == pytest.approx(np.linalg.norm(move) / size, rel=0.01)
    assert l1(result.density(0, 0.5), np.roll(walled.density(0, 0.5), turn, axes)) < 0.02
    start = np.divide(shape, 2) + turn - move / 2
    assert result.map(0, start / size) == pytest.approx((start + move) % shape / size, abs=0.005)
    assert l1(fb.barycenter(turned, periodic=sides).barycenter, np.roll(blob, turn, axes)) < 0.03


def test_stripes_on_a_torus_are_the_circle():
    """They fill it, so that no cut would make it a box."""
    x = (np.arange(48) + 0.5) / 48
    lines = [np.exp(2 * np.cos(2 * np.pi * (x - at))) for at in (0.1, 0.45, 0.85)]
    exact = fb.barycenter(lines, **CIRCLE)
    result = fb.barycenter([np.outer(line, np.ones(48)) for line in lines], periodic=[True, True], mass=1)
    assert result.objective == pytest.approx(exact.objective, rel=0.01)
    assert l1(result.barycenter, np.outer(exact.barycenter, np.ones(48))) < 0.03


@pytest.mark.parametrize("shape", [(128,), (64, 64)])
def test_mass_grows_on_its_way_across_the_seam(shape):
    spot, sides = gaussian([0.5] * len(shape), [0.02] * len(shape), *shape), [True] * len(shape)
    a, b = (np.roll(spot / spot.mean(), k * shape[0] // 8, 0) for k in (3, 5))
    result = fb.distance(a, 3 * b, periodic=sides, network="growth", alpha=16)
    assert result.distance == pytest.approx((1 - 3**0.5 / 2 * np.cos(0.5)) ** 0.5, rel=0.01)
    assert min(end := result.map(0, [0.875, 0.5][: len(shape)]).ravel()) == pytest.approx(0.125, abs=0.01), end


@pytest.mark.parametrize("options", [{"method": "static", "cells": [64]}, {"cells": [16]}])
def test_binned_samples_wrap_too(options):
    angles = np.random.default_rng(0).normal(-0.1, 0.05, 500)
    result = fb.distance(fb.Samples(angles - 2), fb.Samples(angles + 5.2), **CIRCLE, **options)
    assert result.distance == pytest.approx(0.2, rel=0.01)
