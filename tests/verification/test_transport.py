"""Pure transport, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

import fenicsbary as fb
from tests.verification.truth import ALONG_X, COSINES, by_quantiles, cosines, cosines_objective, l1

SQUARE = [[0, 1], [0, 1]]


def error(degree, cells, weights=(1, 1)):
    options = {"cells": [cells], "time_cells": cells // 2, "degree": degree, "tolerance": 1e-10}
    result = fb.barycenter(ALONG_X, weights, bounds=[[0, 1]], **options)
    assert result.converged
    return abs(result.objective / cosines_objective(weights) - 1)


@pytest.mark.parametrize("weights", [(1, 1), (3, 1)])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_objective_converges_at_order_2k(degree, weights):
    assert np.log2(error(degree, 8, weights) / error(degree, 16, weights)) == pytest.approx(2 * degree, abs=0.4)


@pytest.mark.parametrize(("degree", "weights"), [(4, (1, 1)), (4, (3, 1)), (5, (1, 1)), (6, (1, 2))])
def test_high_degrees_are_within_a_millionth_on_eight_cells(degree, weights):
    assert error(degree, 8, weights) < 1e-6


def test_nine_densities_meet_at_their_mean_quantile():
    """More species than lanes."""
    amplitudes, x = np.linspace(-0.7, 0.5, 9), np.linspace(0, 1, 4001)
    densities = [f"1 + {a}*cos(pi*x)" for a in amplitudes]
    result = fb.barycenter(densities, range(1, 10), bounds=[[0, 1]], cells=[8], degree=4, tolerance=1e-8)
    exact = by_quantiles(x, [1 + a * np.cos(np.pi * x) for a in amplitudes], range(1, 10))
    assert result.objective == pytest.approx(exact, rel=1e-5)


def test_gaussians_meet_at_the_mean_centre_and_width():
    def gaussian(x, y, centre, widths):
        return np.exp(-(((x - centre[0]) / widths[0]) ** 2 + ((y - centre[1]) / widths[1]) ** 2) / 2) / np.prod(widths)

    centres, widths = np.array([[0.35, 0.4], [0.65, 0.55]]), np.array([[0.06, 0.1], [0.09, 0.05]])
    densities = [lambda x, c=c, s=s: gaussian(x[0], x[1], c, s) for c, s in zip(centres, widths)]
    found = fb.barycenter(densities, [2, 1], bounds=SQUARE, cells=[12, 12]).barycenter
    exact = gaussian(*found.points.T[:2], [2 / 3, 1 / 3] @ centres, [2 / 3, 1 / 3] @ widths)
    assert l1(found.values * found.weights, exact * found.weights) < 0.01


def test_a_gaussian_keeps_its_peak_between_the_time_points():
    blobs = [f"exp(-100*(x - {centre})**2)" for centre in (0.35, 0.65)]
    result = fb.distance(*blobs, bounds=[[0, 1]], cells=[24], time_cells=2, tolerance=1e-4)
    for t in (0.25, 0.75):
        field = result.density(0, t)
        assert field.values == pytest.approx(np.exp(-100 * (field.points[:, 0] - 0.35 - 0.3 * t) ** 2), abs=0.015)


def test_an_edge_that_outruns_the_rest_of_the_mass_leaves_no_ripples():
    """The edges are soft over a pixel, like a picture's. With 8 time points the ripples are 30% high."""
    x = (np.arange(128) + 0.5) / 128
    slabs = [gaussian_filter1d(1.0 * ((x > 0.05) & (x < end)), 0.7) for end in (0.95, 0.45)]
    found = np.asarray(fb.barycenter(slabs, mass=1, cells=[32]).barycenter)
    found = np.mean(slabs) * found / found.mean()
    assert found[(x > 0.1) & (x < 0.66)] == pytest.approx(1, abs=0.03)
    assert found[x > 0.73].max() < 1e-3


def default_and_further(densities, factor):
    options = {"bounds": SQUARE, "cells": [8, 8], "mass": 1}
    result = fb.barycenter(densities, **options)
    options |= result.summary["grid"]
    further = fb.barycenter(densities, **options, tolerance=0, max_iterations=factor * result.iterations)
    assert result.converged
    assert result.objective == pytest.approx(further.objective, rel=0.01)
    return l1(result.barycenter, further.barycenter), result.summary["errors"]


def test_a_default_run_of_smooth_inputs_is_within_one_percent_of_a_run_taken_much_further():
    blobs = ["exp(-50*((x - 0.35)**2 + (y - 0.5)**2))", "exp(-80*(x - 0.6)**2 - 30*(y - 0.5)**2)"]
    assert default_and_further(blobs, 10)[0] < 0.01


@pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")
def test_a_default_run_of_sharp_shapes_is_as_near_to_a_run_taken_further_as_it_says():
    """The grid's error is large, so the iteration stops at 0.05 and not at a third of the accuracy."""
    shapes = ["hypot(x - 0.35, y - 0.5) < 0.2", "max(abs(x - 0.6), abs(y - 0.5)) < 0.25"]
    change, errors = default_and_further(shapes, 4)
    assert change < errors["iteration"] < 0.05


def test_a_run_on_a_given_grid_is_as_near_to_a_run_taken_much_further_as_it_says():
    shapes = ["hypot(x - 0.35, y - 0.5) < 0.2", "max(abs(x - 0.6), abs(y - 0.5)) < 0.25"]
    options = {"bounds": SQUARE, "cells": [8, 8], "degree": 4, "time_cells": 2, "mass": 1}
    result = fb.barycenter(shapes, **options)
    further = fb.barycenter(shapes, **options, tolerance=0, max_iterations=2000)
    assert result.converged
    errors = result.summary["errors"]
    assert (
        l1(result.barycenter, further.barycenter) < errors["iteration"] < np.hypot(errors["time"], errors["space"]) / 3
    )
    assert l1(fb.barycenter(shapes, **options, tolerance=3e-4).barycenter, further.barycenter) < 0.01
    assert result.objective == pytest.approx(further.objective, rel=0.01)


@pytest.mark.parametrize("turn", [0, np.pi], ids=["in front", "across the seam"])
def test_the_cylinder_unrolls_to_its_strip(turn):
    def blobs(angle, z):
        return [f"exp(12*(cos({angle} - {a}) - 1) - 12*({z} - {h})**2)" for a, h in ((-0.5, -0.2), (0.6, 0.3))]

    options = {"cells": [12, 4], "degree": 4, "time_cells": 2, "tolerance": 1.5e-4}
    strip = fb.barycenter(blobs("x", "y"), bounds=[[-np.pi, np.pi], [-1, 1]], **options)
    cylinder = fb.barycenter(blobs(f"atan2(y, x) + {turn}", "z"), domain="cylinder", **options)
    assert cylinder.objective == pytest.approx(strip.objective, rel=0.01)
    x, y, z = cylinder.barycenter.points.T
    unrolled = np.column_stack([(np.arctan2(y, x) + turn + np.pi) % (2 * np.pi) - np.pi, z, 0 * z])
    nearest = np.linalg.norm(unrolled[:, None] - strip.barycenter.points, axis=-1).argmin(axis=1)
    assert l1(cylinder.barycenter.values, strip.barycenter.values[nearest]) < 0.01


def test_zonal_densities_on_the_sphere_are_a_problem_in_the_polar_angle():
    theta = np.linspace(1e-4, np.pi - 1e-4, 20001)
    zonal = [2 * np.pi * np.sin(theta) * rho for rho in (1 + 0.7 * np.cos(theta), 1 - 0.5 * np.cos(theta))]
    result = fb.barycenter(["1 + 0.7*z", "1 - 0.5*z"], domain="sphere", cells=[3], degree=4, time_cells=2)
    assert result.objective == pytest.approx(by_quantiles(theta, zonal, [1, 1]), rel=1e-3)


def test_mass_goes_round_the_torus_in_its_own_metric():
    """Densities of the angle u round the tube move along meridians, on which the area is 2π (R + r cos u) r du."""
    u = np.linspace(0, np.pi, 4001)
    half = [2 * np.pi * (1 + 0.4 * np.cos(u)) * rho for rho in cosines(u / np.pi)]
    half = [rho / np.trapezoid(rho, 0.4 * u) for rho in half]
    densities = [cosine.format(s="atan2(z, hypot(x, y) - 1)/pi") for cosine in COSINES]
    result = fb.barycenter(densities, domain="torus", cells=[8, 8], degree=4, time_cells=2, mass=1)
    assert result.objective == pytest.approx(by_quantiles(0.4 * u, half, [1, 1]), rel=1e-3)


def test_a_periodic_box_takes_the_short_way_round():
    blobs = [f"exp(12*cos(2*pi*(x - {centre})))" for centre in (0.1, 0.9)]
    options = {"bounds": [[0, 1]], "cells": [24], "mass": 1}
    assert fb.distance(*blobs, periodic=[True], **options).distance == pytest.approx(0.2, rel=0.01)
    assert fb.distance(*blobs, **options).distance > 0.7


@pytest.mark.parametrize("reacts", [False, True])
def test_the_answer_does_not_depend_on_the_units(reacts):
    def run(length, density):
        blobs = [f"{density}*exp(-30*((x/{length} - {a})**2 + (y/{length} - {a})**2))" for a in (0.4, 0.6)]
        rates = {"alpha": 5 / length**2, "beta": 1e-3 * length**2} if reacts else {}
        return fb.barycenter(blobs, bounds=[[0, length]] * 2, cells=[6, 6], **rates)

    plain, scaled = run(1, 1), run(1000, 1e-6)
    assert scaled.iterations == plain.iterations
    assert l1(1e6 * np.asarray(scaled.barycenter), plain.barycenter) < 1e-8


def test_equal_densities_stay_where_they_are():
    result = fb.barycenter([ALONG_X[0]] * 2, bounds=[[0, 1]], cells=[8])
    assert result.converged
    assert result.objective < 1e-12
    assert l1(result.barycenter.values, cosines(result.barycenter.points[:, 0])[0]) < 1e-6


waves = st.tuples(*[st.floats(-0.3, 0.3)] * 3).map(
    lambda a: "1 + {}*cos(pi*x) + {}*cos(2*pi*x) + {}*cos(3*pi*x)".format(*a)
)


@settings(max_examples=10)
@given(waves, waves, waves, st.sampled_from([{}, {"alpha": 3, "network": "growth"}]))
def test_distances_are_symmetric_and_obey_the_triangle_inequality(a, b, c, reaction):
    def distance(source, target):
        return fb.distance(source, target, bounds=[[0, 1]], cells=[8], tolerance=1e-6, **reaction).distance

    assert distance(a, b) == pytest.approx(distance(b, a), abs=1e-6)
    assert distance(a, c) <= distance(a, b) + distance(b, c) + 1e-6
