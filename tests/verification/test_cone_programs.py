"""Small problems against CVXPY's optimum of the same discrete problem."""

import cvxpy as cp
import numpy as np
import pytest

import fenicsbary as fb
from tests.verification.truth import discrete_optimum, l1

BUMPS = [lambda x, c=c: 0.3 + np.exp(-40 * (x - c) ** 2) for c in (0.25, 0.75, 0.6)]
LINE = {"cells": [5], "degree": 3, "time_cells": 2}


def ours(densities, weights, grid, **options):
    dimension = len(grid["cells"])
    functions = [lambda x, f=f: f(*x[:dimension]) for f in densities]
    options = {"mass": 1, "tolerance": 1e-7, "max_iterations": 50_000} | options
    result = fb.barycenter(functions, weights, bounds=[[0, 1]] * dimension, **grid, **options)
    assert result.converged
    return result


def test_weighted_densities_on_a_line():
    objective, varrho = discrete_optimum(BUMPS, [3, 1, 2], **LINE)
    result = ours(BUMPS, [3, 1, 2], LINE)
    assert result.objective == pytest.approx(objective, rel=1e-5)
    assert l1(result.barycenter.values[np.argsort(result.barycenter.points[:, 0])], varrho) < 1e-3


def test_weighted_densities_on_a_square():
    grid = {"cells": [3, 2], "degree": 2, "time_cells": 2}
    densities = [lambda x, y: 1 + 3 * x * y, lambda x, y: 2 - x + np.sin(3 * y)]
    assert ours(densities, [1, 2], grid).objective == pytest.approx(
        discrete_optimum(densities, [1, 2], **grid)[0], rel=1e-5
    )


def test_weighted_densities_that_react():
    result = ours(BUMPS, [3, 1, 2], LINE, alpha=8, network=[[1], [-1], [0]], reaction_mobility="geometric")
    assert result.objective == pytest.approx(discrete_optimum(BUMPS, [3, 1, 2], **LINE, exchange=8)[0], rel=1e-5)


def test_entropy():
    objective, _ = discrete_optimum(BUMPS[:2], [1, 2], **LINE, cost=lambda rho, x, t: -0.02 * cp.entr(rho))
    assert ours(BUMPS[:2], [1, 2], LINE, beta=0.02).objective == pytest.approx(objective, rel=1e-5)


COST = {"potential": "0.02*rho**2 + rho*t*(x - 0.5)**2"}
STEEP = {"potential": "0.02*rho**2 + 3*rho*t*(x - 0.5)**2"}


def cost(rho, x, t, pull=1):
    return 0.02 * rho**2 + cp.multiply(pull * t * (x - 0.5) ** 2, rho)


@pytest.mark.parametrize("method", ["fast", "paper"])
@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        (COST, {"cost": cost}),
        (STEEP | {"max_density": 2.3}, {"cost": lambda *arguments: cost(*arguments, 3), "cap": 2.3}),
        ({"mobility": "rho*(1 - rho/4)"}, {"mobility": lambda rho: rho - rho**2 / 4}),
    ],
    ids=["running cost", "cap", "mobility"],
)
def test_the_general_model(options, theirs, method):
    objective, varrho = discrete_optimum(BUMPS[:2], [1, 2], **LINE, **theirs)
    result = ours(BUMPS[:2], [1, 2], LINE, method=method, **options)
    assert result.objective == pytest.approx(objective, rel=1e-4)
    if "cap" in theirs:
        assert result.barycenter.values.max() == 2.3 == pytest.approx(varrho.max())


def test_an_obstacle():
    def blocked(x, y):
        return (abs(x - 0.5) < 1 / 6) & (y < 1 / 3)

    grid = {"cells": [3, 3], "degree": 2, "time_cells": 2}
    densities = [lambda x, y: (2 - 1.5 * x) * ~blocked(x, y), lambda x, y: (0.5 + x * (2 - y)) * ~blocked(x, y)]
    result = ours(densities, [1, 1], grid, obstacle="abs(x - 0.5) < 1/6 and y < 1/3")
    assert result.objective == pytest.approx(discrete_optimum(densities, [1, 1], **grid, blocked=blocked)[0], rel=1e-4)
