"""Local step scales, which follow the density in space."""

import numpy as np
import pytest
from mpi4py import MPI  # noqa: F401  (it loads the library that PETSc needs)
from numpy.testing import assert_allclose

from fenicsbary.methods.spacetime.adaptivity.step_scale import renewed
from fenicsbary.methods.spacetime.potential.gamg import Helmholtz
from fenicsbary.methods.spacetime.stopping import Accuracy
from tests.cases import plan_of

# Bumps around the two poles spread out, and meet on the equator, so the density varies widely along the way.
POLES = [f"exp(-acos(min(max({sign}*z, -1), 1))**2/0.3)" for sign in (1, -1)]
OPTIONS = {"domain": "sphere", "cells": [3], "degree": 3, "time_cells": 2, "time_degree": 4, "mass": 1}


def test_each_cell_of_the_operators_is_weighted():
    space = plan_of(POLES, **OPTIONS).scheme.spacetime.space
    random, points = np.random.default_rng(0), space.points
    step_scale, psi = random.uniform(0.01, 5, points.shape[0]), random.normal(size=space.size)
    squares = np.stack([(space.gradient(psi) ** 2).sum(axis=-1), space.values(psi) ** 2])
    right, weighted = points.integrate(step_scale[:, None] * squares), space.weighted(step_scale)
    assert_allclose([psi @ matrix @ psi for matrix in weighted.matrices(3)], right)
    assert_allclose(psi @ Helmholtz(weighted, {3: 1.0}, *np.eye(2))(np.stack([psi, psi], axis=1)), right)
    # The flat cells between the dofs have nearly the area of the curved one.
    assert weighted.low_order_matrices()[1].sum() == pytest.approx(step_scale @ points.weights.sum(axis=1), rel=0.02)


def test_the_step_scale_is_free_of_units_and_is_kept_while_it_fits():
    scales = []
    for mass in (1, 1e6):
        solution = plan_of(POLES, **OPTIONS | {"mass": mass}).solve()
        given = solution.plan.model, solution.plan.data, solution.state
        scales.append(renewed(*given, None))
    assert_allclose(*scales, rtol=1e-4)
    near, far = 1.05 * scales[1], 2 * scales[1]
    assert renewed(*given, near) is near and renewed(*given, far) is not far


@pytest.mark.parametrize("terms", [{}, {"linear_solver": "gamg"}, {"alpha": 0.5}], ids=str)
def test_local_steps_reach_the_optimum_of_uniform_steps_and_sooner(terms, monkeypatch):
    # With entropy the optimum is unique, and uniform steps reach it.
    inputs, options = [POLES[0], POLES[0].replace("*z", "*x")], OPTIONS | {"beta": 0.01} | terms
    optimum = plan_of(inputs, **options | {"tolerance": 5e-6, "linear_solver": "cholesky"}).solve()
    assert optimum.status == "converged"
    monkeypatch.setattr(Accuracy, "may_end_next", lambda *_: False)

    def error():
        found = plan_of(inputs, max_iterations=200, **options).solve()
        return found.plan.data.points.integrate(np.abs(found.barycenter - optimum.barycenter))

    with_local_steps = error()
    monkeypatch.setattr("fenicsbary.methods.spacetime.stages.follows_mass", lambda _: False)
    assert with_local_steps < min(0.01, error())
