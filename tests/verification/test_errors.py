"""The stated error beside the true one, and what a run does about it."""

import warnings

import numpy as np
import pytest
import pyvista

import fenicsbary as fb
from tests.verification.truth import l1

LINE, SQUARE = {"bounds": [[0, 1]]}, {"bounds": [[0, 1]] * 2}
CYLINDER = {"domain": {"type": "cylinder", "radius": 0.25, "height": 0.5}}


def bell(centre, deviation, chart=lambda x: x):
    return lambda x: np.exp(-sum((chart(x)[axis] - c) ** 2 for axis, c in enumerate(centre)) / deviation**2 / 2)


def disc(centre, radius):
    return lambda x: 1.0 * (sum((x[axis] - c) ** 2 for axis, c in enumerate(centre)) < radius**2)


def unrolled(x):
    return 0.25 * np.arctan2(x[1], x[0]), x[2]


def ring(angle, deviation):
    """Along the meridians it is a Gaussian in the polar angle."""
    return lambda x: bell([angle], deviation)([np.arctan2(np.hypot(x[0], x[1]), x[2])]) / np.hypot(x[0], x[1])


def triangles(side=24):
    plane = pyvista.Plane(center=(0.5, 0.25, 0), i_size=1, j_size=0.5, i_resolution=side, j_resolution=side // 2)
    return plane.triangulate()


def grid(cells, degree, time_cells):
    return {"cells": cells, "degree": degree, "time_cells": time_cells}


NEAR = bell([0.45], 0.08), bell([0.55], 0.12), bell([0.5], 0.1)
FAR = bell([0.2], 0.03), bell([0.8], 0.03), bell([0.5], 0.03)
BLOCKS = disc([0.2], 0.1), disc([0.7], 0.2), disc([0.45], 0.15)
BUMPS = bell([0.35, 0.4], 0.07), bell([0.65, 0.6], 0.11), bell([0.5, 0.5], 0.09)
DISCS = disc([0.2, 0.5], 0.1), disc([0.7, 0.5], 0.25), disc([0.45, 0.5], 0.175)
WRAPPED = tuple(bell([u, 0], s, unrolled) for u, s in ((-0.15, 0.05), (0.15, 0.07), (0, 0.06)))
RINGS = ring(1.1, 0.15), ring(1.9, 0.25), ring(1.5, 0.2)
FLAT_BUMPS = bell([0.3, 0.25], 0.06), bell([0.7, 0.25], 0.08), bell([0.5, 0.25], 0.07)
FLAT_DISCS = disc([0.25, 0.25], 0.12), disc([0.7, 0.25], 0.2), disc([0.475, 0.25], 0.16)

BARYCENTERS = {
    "near bumps": (NEAR, LINE),
    "far bumps": (FAR, LINE),
    "far bumps, few times": (FAR, LINE | {"time_cells": 4}),
    "far bumps, fewer times": (FAR, LINE | {"time_cells": 2}),
    "far bumps, few points": (FAR, LINE | grid([16], 2, 16)),
    "near blocks": ((disc([0.4], 0.2), disc([0.55], 0.3), disc([0.475], 0.25)), LINE),
    "blocks, coarse": (BLOCKS, LINE | grid([12], 3, 2)),
    "bumps on a square, coarse": (BUMPS, SQUARE | grid([6, 6], 2, 2)),
    "discs, coarse": (DISCS, SQUARE | grid([8, 8], 4, 4)),
    "cylinder": (WRAPPED, CYLINDER),
    "sphere, coarse": (RINGS, {"domain": "sphere"} | grid([3], 4, 2)),
    "bumps on triangles": (FLAT_BUMPS, {"domain": triangles(), "degree": 1}),
    "discs on triangles, few times": (FLAT_DISCS, {"domain": triangles(), "degree": 1, "time_cells": 4}),
}
OVERSTATED = {
    "far bumps, few times": pytest.mark.xfail(
        strict=True, reason="The error of time is stated as 9% for 1%: the paths ripple, but ϱ hardly does."
    )
}
GROWTH = LINE | {"alpha": 1, "network": "growth"}
DISTANCES = {
    "far bumps": (FAR, LINE | {"mass": 1}, 0.6),
    "far bumps, few times": (FAR, LINE | {"mass": 1, "time_cells": 1}, 0.6),
    "discs, coarse": (DISCS, SQUARE | grid([6, 6], 4, 2) | {"mass": 1}, (8 * 0.0326563) ** 0.5),
    "growth": (("1", "9"), GROWTH, 4.0),
    "growth, one time": (("1", "9"), GROWTH | grid([2], 1, 1), 4.0),
}


def assert_honest(result, true):
    errors = result.summary["errors"]
    assert errors["total"] == pytest.approx(np.linalg.norm([errors[part] for part in ("iteration", "time", "space")]))
    assert true / 2 <= errors["total"] <= 4 * max(true, 0.01)


@pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")
@pytest.mark.parametrize("name", [pytest.param(name, marks=OVERSTATED.get(name, ())) for name in BARYCENTERS])
def test_the_stated_error_of_a_barycenter_is_near_the_true_one(name):
    (*inputs, exact), options = BARYCENTERS[name]
    result = fb.barycenter(inputs, mass=1, **options)
    field = result.barycenter
    right = exact(field.points.T)
    true = field.weights @ np.abs(field.values - right / (field.weights @ right))
    assert_honest(result, true)
    assert result.converged and (true < 0.03 or "time_cells" in options or "degree" in options)


@pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")
@pytest.mark.parametrize("name", DISTANCES)
def test_the_stated_error_of_a_distance_is_near_the_true_one(name):
    inputs, options, exact = DISTANCES[name]
    result = fb.distance(*inputs[:2], **options)
    assert_honest(result, true := abs(result.distance / exact - 1))
    assert true < 0.01 or "time_cells" in options


def test_two_uniform_species_in_a_cycle_meet_at_their_mean_and_say_how_nearly():
    result = fb.barycenter(["1", "3"], alpha=2, **LINE)
    assert_honest(result, l1(result.barycenter.values, 2 + 0 * result.barycenter.values))


@pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")
def test_a_barycenter_that_creeps_is_not_taken_for_settled():
    """Half way along a geodesic with growth, from its characteristics. Its first iterations hardly move ϱ."""
    y = np.linspace(-0.2, 0.2, 4001)
    masses, slope = np.maximum(1 - ((abs(y) - 0.06) / 0.04) ** 2, 0) ** 2, 0.25

    def at(t):
        z = 1 + t * (0.8 + slope * y + 1j * slope) / 2
        moved = 0.3 + y + 2 * np.angle(z)
        return lambda x: np.interp(x[0], moved, masses * abs(z) ** 2 / np.gradient(moved, y), 0, 0)

    result = fb.barycenter([at(0), at(1)], method="fast", **GROWTH)
    field = result.barycenter
    right = at(0.5)(field.points.T)
    assert_honest(result, field.weights @ abs(field.values - right) / (field.weights @ right))


def test_a_smaller_accuracy_buys_a_smaller_error():
    def error(accuracy):
        result = fb.barycenter([bell([0.3], 0.05), bell([0.7], 0.05)], accuracy=accuracy, mass=1, **LINE)
        assert result.summary["errors"]["total"] <= accuracy
        right = bell([0.5], 0.05)(result.barycenter.points.T) / (0.05 * (2 * np.pi) ** 0.5)
        return result.barycenter.weights @ np.abs(result.barycenter.values - right)

    assert error(0.002) < min(0.002, error(0.1) / 3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time_cells": 1}, "time points.\n.*time_cells"),
        (grid([6], 2, 16), "space points.\n.*domain.cells"),
        ({"time_cells": 8, "accuracy": 1e-3, "max_iterations": 300, "cells": [64]}, "0.1% was aimed at"),
    ],
)
def test_a_grid_that_the_user_set_is_kept_and_its_shortfall_named(options, words):
    with warnings.catch_warnings(action="ignore"), pytest.warns(fb.AccuracyWarning, match=words):
        result = fb.barycenter(FAR[:2], mass=1, **LINE | options)
    assert result.summary["size"]["time_points"] == options["time_cells"] * options.get("degree", 4)


def test_the_saved_config_repeats_a_run_that_refined_its_grid(tmp_path):
    bumps = [f"exp(-((x - {centre})/0.02)**2/2)" for centre in (0.15, 0.85)]
    first = fb.barycenter(bumps, **LINE)
    first.save(tmp_path, plots=False)
    again = fb.solve(fb.load_config(tmp_path / "config.toml"))
    assert first.summary["size"]["time_points"] > 32
    assert (again.iterations, again.objective) == (first.iterations, first.objective)


@pytest.mark.parametrize("mesh", [triangles(8), pyvista.Plane(i_resolution=80, j_resolution=80)], ids=["3", "4"])
@pytest.mark.parametrize("on", ["n_points", "n_cells"])
def test_what_need_not_move_comes_back_at_once_as_it_went_in(mesh, on):
    a, b = np.random.default_rng(0).random((2, getattr(mesh, on))).round(1) ** 3
    a, b = a / a.sum(), b / b.sum()
    for densities, weights in (([a, a], None), ([a], None), ([a, b], [1, 0]))[: 3 if mesh.n_cells < 100 else 1]:
        result = fb.barycenter(densities, weights, domain=mesh)
        assert result.converged and result.iterations <= 2
        assert l1(result.barycenter, a) < 1e-6 and result.summary["errors"]["total"] < 1e-6
