"""Tiny problems with every term, and states for them."""

import numpy as np

from fenicsbary.domain.axis import Axis
from fenicsbary.domain.space import create_space
from fenicsbary.methods.spacetime.state import zero_state
from fenicsbary.methods.spacetime.tensor_product import Spacetime
from tests.cases import plan_of

DENSITIES = ["1.5 + x", "3 - x*x", "2 + 0.5*sin(3*x)"]
EVERY_TERM = {
    "alpha": [1, 2],
    "network": [[1, 0.5], [-2, 0], [1, 0]],
    "beta": [0.1, 0, 0.02],
    "mobility": ["rho", "sqrt(rho)", "rho*(1 - rho/9)"],
    "potential": ["0.1*rho**2", "rho*x*t", "0"],
}


def random_problem(densities=DENSITIES, targets=(), time_cells=2, **options):
    """A plan, and a state of random values."""
    weights = None if targets else range(1, len(densities) + 1)
    plan = plan_of(densities, weights, targets, time_cells=time_cells, method="paper", **options)
    points, random = plan.data.points, np.random.default_rng(0)
    spacetime = Spacetime(create_space(points), Axis(time_cells, points.degree), len(densities))
    state = zero_state(spacetime, len(plan.model.reactions))
    cells = np.arange(points.shape[0])
    state.write(cells, {name: random.uniform(0.5, 2, a.shape) for name, a in state.read(cells).items()})
    return plan, state


def arrays_of(state):
    return state.read(np.arange(len(state.varrho)))
