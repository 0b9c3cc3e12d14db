"""The spacetime method with no tolerance set, which takes local steps and an active set on a mesh, against the truth.

Where the grid is given and the truth is the discrete optimum, all the error is the iteration's. A run must then be
within a third of its accuracy, which is the share that the stopping rule gives to the iteration.
"""

import cvxpy as cp
import numpy as np
import pytest
from mpi4py import MPI
import dolfinx

import fenicsbary as fb
from fenicsbary.methods.spacetime.descent import Descent
from tests.verification.truth import discrete_optimum, l1, line

ACCURACY = 0.03  # the default, for a barycenter
CELLS, GRID = 32, {"degree": 3, "time_cells": 3}
# They leave over half of the unit interval empty.
BUMPS = [lambda x, c=c, s=s: np.exp(-(((x - c) / s) ** 2) / 2) for c, s in ((0.18, 0.04), (0.3, 0.05))]


@pytest.fixture
def last_step(monkeypatch):
    """The cells that the last iteration of a run worked on, and their step scales."""
    seen = {}

    def spy(model, data, bounds, state, steps, pool):
        seen.update(cells=data.points.domain.cell_count, step_scale=steps.step_scale)
        return Descent(model, data, bounds, state, steps, pool)

    monkeypatch.setattr("fenicsbary.methods.spacetime.iteration.Descent", spy)
    return seen


def assert_shortcuts_were_taken(last_step, cells):
    assert last_step["cells"] < 0.7 * cells
    assert last_step["step_scale"].max() > 10 * last_step["step_scale"].min()


def along_x(domain, **options):
    """The barycenter of BUMPS on a domain of unit measure."""
    densities = [lambda x, f=f: f(x[0]) for f in BUMPS]
    result = fb.barycenter(densities, [2, 1], domain=domain, mass=1, **GRID, **options)
    assert result.converged
    return result


def distance_from(varrho, field):
    """In L1, from values at the Gauss points of the interval."""
    exact = np.interp(field.points[:, 0], line(CELLS, GRID["degree"])[0], varrho)
    return l1(field.values * field.weights, exact * field.weights)


MODELS = {
    "transport": ({}, {}),
    "entropy": ({"beta": 2e-4}, {"cost": lambda rho, x, t: -2e-4 * cp.entr(rho)}),
    "reaction": ({"alpha": 20, "network": [[1], [-1]], "reaction_mobility": "geometric"}, {"exchange": 20}),
}


@pytest.mark.parametrize("model", MODELS)
def test_a_box_and_a_mesh_with_an_active_set_reach_the_optimum_of_the_cone_program(model, last_step):
    """The inputs do not depend on y, so the square has the discrete optimum of the interval."""
    options, theirs = MODELS[model]
    objective, varrho = discrete_optimum(BUMPS, [2, 1], [CELLS], **GRID, **theirs)
    on_box = along_x(None, bounds=[[0, 1]], cells=[CELLS], **options)
    square = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, CELLS, 12, dolfinx.mesh.CellType.quadrilateral)
    on_mesh = along_x(square, **options)
    assert_shortcuts_were_taken(last_step, CELLS * 12)
    for result in (on_box, on_mesh):
        assert result.objective == pytest.approx(objective, rel=0.01)
        assert distance_from(varrho, result.barycenter) < ACCURACY / 3


def gaussian(centre, widths):
    return lambda x: np.exp(-(((x[:2].T - centre) / widths) ** 2).sum(axis=1) / 2) / (2 * np.pi * np.prod(widths))


CENTRES, WIDTHS = np.array([[0.25, 0.25], [0.4, 0.35]]), np.array([[0.05, 0.07], [0.07, 0.05]])
SQUARED_DISTANCE = (np.diff(CENTRES, axis=0) ** 2 + np.diff(WIDTHS, axis=0) ** 2).sum()


@pytest.fixture
def triangles():
    """Its 512 triangles are split into 1536 quadrilaterals."""
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 16, 16)


def test_gaussians_on_triangles_meet_at_the_mean_centre_and_width_within_an_active_set(triangles, last_step):
    weights = np.array([2, 1]) / 3
    result = fb.barycenter(list(map(gaussian, CENTRES, WIDTHS)), weights, domain=triangles, degree=2)
    assert result.converged
    assert_shortcuts_were_taken(last_step, 1536)
    found = result.barycenter
    exact = gaussian(weights @ CENTRES, weights @ WIDTHS)(found.points.T)
    assert l1(found.values * found.weights, exact * found.weights) < ACCURACY
    assert result.objective == pytest.approx(weights.prod() * SQUARED_DISTANCE / 2, rel=0.01)


def test_the_distance_of_gaussians_on_triangles_is_that_of_their_centres_and_widths(triangles, last_step):
    result = fb.distance(*map(gaussian, CENTRES, WIDTHS), domain=triangles, degree=2)
    assert result.converged
    assert_shortcuts_were_taken(last_step, 1536)
    assert result.distance == pytest.approx(np.sqrt(SQUARED_DISTANCE), rel=0.01)  # the default accuracy of a distance
