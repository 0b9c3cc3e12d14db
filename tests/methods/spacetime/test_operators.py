"""The fused sweep does what the plain D, Dᵀ, prox and energy do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fenicsbary.methods.spacetime.descent import Descent
from fenicsbary.methods.spacetime.energy import costs, prox
from fenicsbary.methods.spacetime.operators import Unknowns, derivative, transpose
from fenicsbary.methods.spacetime.steps import Steps
from fenicsbary.runtime.threads import ThreadPool
from tests.methods.spacetime.problems import EVERY_TERM, arrays_of, random_problem

CASES = {
    "box": {"bounds": [[0, 1], [1, 3]], "cells": [2, 3], "degree": 3, "time_cells": 3},
    "sphere": {"domain": "sphere", "cells": [2], "degree": 1},
    "every term on a sphere": {"domain": "sphere", "cells": [1], "degree": 2, **EVERY_TERM},
}


def test_the_derivative_of_a_polynomial_is_exact():
    plan, state = random_problem(["1", "1"], bounds=[[0, 1], [1, 3]], cells=[2, 3], degree=2, alpha=1, network="growth")
    spacetime, points = state.spacetime, plan.data.points
    x, y, _ = np.moveaxis(points.push_forward(np.indices((3, 3)).reshape(2, -1).T / 2), -1, 0)[..., None, None]
    rate, gradient, affinity = derivative(spacetime, plan.model, x * y**2 * np.linspace(0, 1, 5) ** 2 * [[1], [2]])
    (x, y, _), t = np.moveaxis(points.x, -1, 0)[..., None], spacetime.time.points
    assert_allclose(rate[1], 4 * x * y**2 * t)
    assert_allclose(gradient[0], [y**2 * t**2, 2 * x * y * t**2])
    assert_allclose(affinity[1], 2 * x * y**2 * t**2)


@pytest.mark.parametrize("case", CASES)
def test_one_sweep_is_the_plain_step(case):
    plan, state = random_problem(**CASES[case])
    model, data, spacetime, before = plan.model, plan.data, state.spacetime, arrays_of(state)
    sigma = Unknowns(0.07, 0.03, np.linspace(0.2, 0.4, len(model.reactions))[:, None, None, None])
    step_scale = np.random.default_rng(0).uniform(0.2, 2, len(state.varrho))
    steps = Steps(*sigma[:2], sigma.s.ravel(), 0.1, 1.0, step_scale=step_scale)
    descent = Descent(model, data, plan.scheme.bounds, state, steps, ThreadPool())
    sigma = Unknowns(*(s * step_scale[:, None, None] for s in sigma))
    descent.ascent[...] = 0
    sums, after = descent(1.0), arrays_of(state)

    old, new = Unknowns.of(before), Unknowns.of(after)
    bar = Unknowns(*(u + s * d for u, s, d in zip(old, sigma, derivative(spacetime, model, before["phi"]))))
    bounds = np.stack(np.broadcast_arrays(plan.scheme.bounds.floor, plan.scheme.bounds.ceiling), axis=1)
    for fused, plain in zip(new, prox(model, bar, sigma, old.rho, bounds, data.points.x, spacetime.time.points)):
        assert_allclose(fused, plain, rtol=1e-6, atol=1e-6)
    fused = model.weights.mean() * (sums.transport + sums.reaction + sums.running)
    assert fused == pytest.approx(model.weights @ costs(model, data, state), rel=1e-12)

    # For a ρ that is constant in time, (ρ, ∂ₜψ) = ⟨ρ, ψ(1) − ψ(0)⟩. That gives the terms at the two ends.
    still = [Unknowns(ends[..., None] + 0 * new.rho, 0 * new.m, 0 * new.s) for ends in (data.initial, after["varrho"])]
    start, end = (transpose(spacetime, model, u) for u in still)
    by_cell = -transpose(spacetime, model, new)
    by_cell[..., 0] += start[..., 0]
    by_cell[..., -1] += end[..., -1]
    plain = np.zeros((spacetime.space.size, *by_cell.shape[2:]))
    np.add.at(plain, spacetime.space.cell_dofs, by_cell)
    fused = model.weights[:, None] * descent.rows[0][:, spacetime.columns] @ spacetime.from_nodal
    assert_allclose(fused, plain, atol=1e-12 * abs(plain).max())
