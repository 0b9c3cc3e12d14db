"""Maps against closed forms. Errors are in grid points, as a mean over samples of the input."""

import numpy as np
import pytest
import pyvista
from hypothesis import given, settings
from hypothesis import strategies as st

import fenicsbary as fb
from fenicsbary.domain.mesh import Box
from fenicsbary.maps.box import BoxTracer
from fenicsbary.maps.mesh import MeshTracer
from fenicsbary.maps.paths import Paths

NORMAL = np.random.default_rng(0).normal(size=(4000, 3))
NORMAL = NORMAL[abs(NORMAL).max(axis=1) < 2.5]
SQUARE = {"bounds": [[0, 1]] * 2, "cells": [8, 8], "degree": 4, "time_cells": 2, "mass": 1, "tolerance": 1e-3}
X, Y = np.meshgrid(*[(np.arange(32) + 0.5) / 32] * 2, indexing="ij")
BOTH = pytest.mark.parametrize("options", [{"method": "static", "mass": 1}, SQUARE], ids=["static", "fast"])


def bell(centre, width):
    return f"exp(-({'+'.join(f'(({x} - {c})/{width})**2' for x, c in zip('xyz', centre))})/2)"


def miss(found, truth):
    return np.linalg.norm(found - truth, axis=1).mean()


def quantiles(density, x, shares):
    masses = np.cumsum(density)
    return np.interp(shares, (masses - masses[0]) / (masses[-1] - masses[0]), x)


@BOTH
def test_gaussians_go_by_the_affine_map(options):
    centres, widths = np.array([[0.3, 0.4], [0.7, 0.6]]), np.array([[0.06, 0.1], [0.08, 0.07]])
    pixels = [np.exp(-(((X - x) / a) ** 2 + ((Y - y) / b) ** 2) / 2) for (x, y), (a, b) in zip(centres, widths)]
    result = fb.barycenter(pixels, [3, 1], **options)
    start, other = centres[:, None] + widths[:, None] * NORMAL[:, :2]
    assert np.array_equal(result.map(0, start, 0), start)
    for t in (0.3, 1):
        assert miss(result.map(0, start, t), start + t / 4 * (other - start)) < 0.1 / 32
    assert miss(result.map("2", other), start + (other - start) / 4) < 0.15 / 32


def test_the_tails_of_a_thin_bump_keep_up_with_it():
    options = SQUARE | {"bounds": [[0, 1], [0, 0.375]], "cells": [16, 6], "time_cells": 4, "tolerance": 3e-3}
    result = fb.barycenter([bell((0.2, 0.19), 0.03), bell((0.8, 0.19), 0.03)], **options)
    start = [0.2, 0.19] + 3.5 * 0.03 * NORMAL[:, :2] / np.hypot(*NORMAL.T[:2])[:, None]
    assert miss(result.map(0, start), start + np.array([0.3, 0])) < 2 / 64


@BOTH
def test_samples_of_an_input_get_the_histogram_of_the_barycenter_and_empty_places_get_nan(options):
    square, disc = 1.0 * (abs(X - 0.25) < 0.19) * (abs(Y - 0.25) < 0.19), 1.0 * (np.hypot(X - 0.7, Y - 0.7) < 0.25)
    result = fb.barycenter([square, disc], **options | ({"time_cells": 5} if options is SQUARE else {}))
    moved = result.map(0, 0.25 + 0.1875 * np.random.default_rng(1).uniform(-1, 1, (100_000, 2)))
    histogram = np.histogram2d(*moved.T, bins=16, range=[[0, 1]] * 2)[0] / len(moved)
    barycenter = np.asarray(result.barycenter).reshape(16, 2, 16, 2).sum(axis=(1, 3))
    solved_for = np.asarray(result.density(0, 0))  # The Gauss points blur the square's edge.
    blur = abs(solved_for / solved_for.sum() - square / square.sum()).sum()
    assert abs(histogram - barycenter / barycenter.sum()).sum() < 0.04 + blur / 2
    assert np.isnan(result.map(0, [[0.7, 0.7], [0.3, 0.3], [0, 1]])).tolist() == [[1, 1], [0, 0], [1, 1]]


@BOTH
def test_where_a_density_tears_no_points_are_left_in_the_gap(options):
    strip = abs(Y - 0.5) < 0.25
    ends = 1.0 * strip * (abs(X - 0.5) < 0.125), 1.0 * strip * (abs(abs(X - 0.5) - 0.25) < 0.0625)
    start = np.random.default_rng(3).uniform([0.375, 0.25], [0.625, 0.75], (2000, 2))
    moved = fb.distance(*ends, **options | ({"time_cells": 4} if options is SQUARE else {})).map(0, start)
    errors = np.linalg.norm(moved - start - np.sign(start - 0.5) * [0.1875, 0], axis=1)
    assert (errors > 1.5 / 32).mean() < 0.02


@pytest.mark.parametrize("method", ["static", "fast", "paper"])
def test_on_a_line_the_map_keeps_quantiles(method):
    x, fine, shares = (np.arange(32) + 0.5) / 32, np.linspace(0, 1, 4001), np.linspace(0.02, 0.98, 50)
    ends = (lambda x: 0.2 + 3 * x * x), (lambda x: 1.2 + 0.6 * np.cos(np.pi * x))
    options = {} if method == "static" else {"cells": [8], "degree": 4, "time_cells": 2, "tolerance": 1e-3}
    result = fb.distance(*(end(x) for end in ends), method=method, mass=1, **options)
    start, end = (quantiles(end(fine), fine, shares) for end in ends)
    errors = 32 * abs(result.map(0, start) - end)
    assert errors.mean() < 0.1 and errors.max() < 0.3


def test_in_a_volume_translates_go_the_short_way_round_a_periodic_side():
    near = f"{bell((0.1, 0.4, 0.5), 0.11)} + {bell((2.1, 0.4, 0.5), 0.11)}"
    far = f"{bell((1.85, 0.55, 0.5), 0.11)} + {bell((-0.15, 0.55, 0.5), 0.11)}"
    cube = {"bounds": [[0, 2], [0, 1], [0, 1]], "cells": [8, 4, 4], "periodic": [True, False, False], "time_cells": 1}
    start = ([0.1, 0.4, 0.5] + 0.11 * NORMAL) % 2
    moved = fb.distance(near, far, **SQUARE | cube).map(0, start)
    assert moved.min() >= 0 and moved.max() <= 2
    assert miss((moved - start + 1) % 2 - 1, [-0.25, 0.15, 0]) < 0.1 / 16


def test_on_the_sphere_points_stay_on_it_and_follow_meridians():
    z, angle, shares = np.linspace(-1, 1, 4001), *np.random.default_rng(2).uniform(0, [[2 * np.pi], [1]], (2, 2000))
    heights = (quantiles(np.exp(rate * z), z, shares) for rate in (3, -2))
    start, end = (np.c_[np.sqrt(1 - z * z) * np.cos(angle), np.sqrt(1 - z * z) * np.sin(angle), z] for z in heights)
    options = {"domain": "sphere", "cells": [3], "degree": 4, "time_cells": 2, "mass": 1, "tolerance": 1e-3}
    result = fb.distance("exp(3*z)", "exp(-2*z)", **options)
    assert miss(result.map(0, start), end) < 0.15 * np.sqrt(4 * np.pi / (6 * 12**2))
    assert abs(np.linalg.norm(result.map(0, start, 0.4), axis=1) - 1).max() < 1e-4
    with pytest.raises(fb.InputError, match=r"\(0, 0, 1.1\) is not on the domain"):
        result.map(0, [[0, 0, 1], [0, 0, 1.1]])


def test_paths_over_a_crease_are_straight_once_it_is_unfolded():
    box = pyvista.Box((0, 1, 0, 1, 0, 1), level=7).clean()
    options = {"domain": box, "degree": 2, "time_cells": 8, "mass": 1, "tolerance": 2e-3}
    result = fb.distance(bell((0.7, 0.4, 1), 0.1), bell((1, 0.6, 0.7), 0.1), **options)
    (a, b, _), one = 0.1 * NORMAL.T, np.ones(len(NORMAL))
    assert miss(result.map(0, np.c_[0.7 + a, 0.4 + b, one]), np.c_[one, 0.6 + b, 0.7 - a]) < 0.1 / 16


def test_at_a_junction_samples_divide_as_the_mass_does():
    tips = np.array([[-1, 0, 0], [0.6, 0.8, 0], [-0.6, -0.8, 0]])
    arms = [pyvista.lines_from_points(np.linspace(0, 1, 9)[:, None] * tip) for tip in tips]
    ends = [bell(0.5 * tip, 0.15) for tip in tips]
    network, options = pyvista.merge(arms), {"degree": 2, "time_cells": 8, "mass": 1, "tolerance": 1e-3}
    result = fb.distance(ends[0], f"{ends[1]} + 3*{ends[2]}", domain=network, **options)
    moved = result.map(0, (0.5 + 0.15 * NORMAL[:, :1]) * tips[0])
    assert (moved[:, 1] > 0.05).mean() == pytest.approx(0.25, abs=0.04)
    assert (moved[:, 1] < -0.05).mean() == pytest.approx(0.75, abs=0.04)


@pytest.mark.parametrize("on_mesh", [False, True], ids=["box", "triangles"])
def test_points_go_round_an_obstacle(on_mesh):
    plane = pyvista.Plane(center=(0.5, 0.5, 0), i_resolution=8, j_resolution=8).triangulate()
    place = {"domain": plane, "bounds": None, "cells": None, "degree": 2} if on_mesh else {}
    options = SQUARE | place | {"time_cells": 6, "obstacle": "abs(x - 0.5) < 0.125 and y < 0.625"}
    result = fb.distance(bell((0.18, 0.3), 0.06), bell((0.82, 0.3), 0.06), **options)
    start = [0.18, 0.3] + 0.06 * NORMAL[:, :2]
    for t in (0.3, 0.5, 0.7):
        x, y = result.map(0, start, t).T
        assert not ((abs(x - 0.5) < 0.125 - 1e-6) & (y < 0.625 - 1e-6)).any()
    assert (np.linalg.norm(result.map(0, start) - [0.82, 0.3], axis=1) < 0.2).mean() > 0.97
    assert np.isnan(result.map(0, [0.5, 0.3])).all()


def test_with_a_mobility_points_move_at_the_speed_of_the_mass():
    """On a line without sources, no flow changes the order of the mass."""
    fine, shares = np.linspace(0, 1, 4001), np.linspace(0.02, 0.98, 50)
    line = {"bounds": [[0, 1]], "cells": [8], "degree": 3, "time_cells": 2, "tolerance": 1e-4, "beta": 1e-3}
    result = fb.distance("1 + 3*x", "4 - 3*x", mobility="sqrt(rho)", **line)
    start, end = quantiles(1 + 3 * fine, fine, shares), quantiles(4 - 3 * fine, fine, shares)
    assert abs(result.map(0, start) - end).max() < 0.1 / 24


@settings(max_examples=15)
@given(st.integers(1, 3), st.integers(0, 2**32))
def test_a_steady_wind_moves_points_rigidly_on_any_crooked_mesh(d, seed):
    random, lattice = np.random.default_rng(seed), np.indices((7,) * d).reshape(d, -1).T
    vertices = np.pad(lattice + random.uniform(-0.2, 0.2, lattice.shape), [(0, 0), (0, 3 - d)])
    bits, lows = np.arange(2**d)[:, None] >> np.arange(d) & 1, lattice[(lattice < 6).all(axis=1)]
    # Each cell has axes of its own.
    cells = [low + (bits[:, random.permutation(d)] ^ random.integers(2, size=d)) for low in lows]
    tracer = MeshTracer(vertices, np.ravel_multi_index(tuple(np.moveaxis(cells, -1, 0)), (7,) * d), 1, None)
    wind, start = np.pad(random.uniform(-2, 2, d), (0, 3 - d)), random.uniform(2.3, 3.7, (50, d))
    flow = np.tile(np.float32([1, *wind]), (len(cells), 1))
    moved = Paths(tracer, np.array([0, 0.2, 0.7]), lambda k: flow).map(start, tracer.place(start), 1.0)
    assert abs(moved - start - wind[:d]).max() < 2e-3


@pytest.mark.parametrize("speed", [np.nan, np.inf, -3e38, 1e25])
def test_a_broken_velocity_does_not_take_the_kernel_out_of_its_arrays(speed):
    tracer, start = BoxTracer(Box(((0, 3),), (3,), (True,)), 1, np.asarray, None), np.array([[1.1]])
    paths = Paths(tracer, np.array([0, 0.3, 0.6]), lambda k: np.float32([[1, speed]] * 3))
    with np.errstate(all="ignore"):
        moved = paths.map(start, tracer.place(start), 1.0).item()
    assert np.isnan(moved) or 0 <= moved <= 3


def test_the_steps_are_of_second_order():
    tracer, errors = BoxTracer(Box(((0, 4),), (16,), (False,)), 1, np.asarray, None), []
    x, start = (np.arange(16) + 0.5) / 4, np.array([[1.0]])
    for count in (8, 16):
        times = np.append(0, (np.arange(count) + 0.5) / count)
        paths = Paths(tracer, times, lambda k, times=times: np.float32(np.c_[1 + 0 * x, x * np.cos(times[k])]))
        errors.append(abs(paths.map(start, tracer.place(start), 1.0).item() - np.exp(np.sin(1))))
    assert errors[0] < 0.01 and errors[0] / errors[1] > 3.3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((0, [[0.5, 1.01]]), r"\(0.5, 1.01\) is not on the domain, which spans x from 0 to 1, y from 0 to 1"),
        ((0, [[0.5, 0.5, 0.1]]), "not on the domain"),
        ((0, np.ones((2, 5))), r"shape \(2, 5\).\n.*\(n, 2\)"),
        ((0, [[0.5, np.nan]]), "NaN"),
        ((0, [["a", "b"]]), "not an array of real numbers"),
        ((0, [[0.5, 0.5], [0.5]]), "not an array of real numbers"),
        ((2, [[0.5, 0.5]]), "no density 2"),
        ((0, [[0.5, 0.5]], 1.5), "not on the path"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    result = fb.barycenter([1 + X[::4, ::4], 1 + Y[::4, ::4]])
    assert result.map(0, np.empty((0, 2))).shape == (0, 2) and result.map(0, np.ones((3, 4, 2))).shape == (3, 4, 2)
    with pytest.raises(fb.InputError, match=words):
        result.map(*arguments)
