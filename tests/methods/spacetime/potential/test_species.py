"""Modes that separate give the φ step of the dense transform."""

from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from fenicsbary.kernels.jit import packs
from fenicsbary.methods.spacetime.potential.modes import modal_solver
from fenicsbary.methods.spacetime.potential.species import separated_solver
from fenicsbary.methods.spacetime.potential.tensor import TensorSolver
from fenicsbary.methods.spacetime.state import as_rows
from fenicsbary.methods.spacetime.steps import scaled_steps
from fenicsbary.runtime.threads import ThreadPool
from tests.cases import plan_of


def ascents(weights, targets=(), **options):
    """By separated modes, or None; and by the dense transform."""
    densities = [f"2 + sin({n}*x)" for n in range(1, 1 + len(weights or targets))]
    plan = plan_of(densities, weights, targets, bounds=[[0, 2]], cells=[3], degree=2, mass=1, method="fast", **options)
    spacetime, steps, found = plan.scheme.spacetime, scaled_steps(plan.model, plan.data, 0.1), []
    residual = as_rows(packs(spacetime.space.size, spacetime.row_packs))
    residual[:, spacetime.columns] = np.random.default_rng(0).normal(size=residual[:, spacetime.columns].shape)
    with ExitStack() as stack:
        helmholtz = partial(TensorSolver, spacetime.space, full=0.05, pool=ThreadPool(), stack=stack)
        for make in (separated_solver, modal_solver):
            if solver := make(plan.model, spacetime, steps, 0.05, helmholtz, ThreadPool()):
                solver.solve(residual, ascent := np.zeros_like(residual))
            found.append(solver and ascent)
    return found


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.01, 1), min_size=2, max_size=10), st.integers(1, 7), st.sampled_from([0, 3]))
def test_the_modes_separate_for_any_weights_and_for_a_cycle_of_reactions_between_equals(weights, time_cells, alpha):
    weights = [1] * len(weights) if alpha else weights
    separated, dense = ascents(weights, time_cells=time_cells, time_degree=3, alpha=alpha)
    assert_allclose(separated, dense, atol=1e-7 * abs(dense).max())


def test_the_modes_separate_for_a_distance():
    separated, dense = ascents(None, ["1 + x", "3 - x"], time_cells=3, alpha=1)
    assert_allclose(separated, dense, atol=1e-7 * abs(dense).max())


@pytest.mark.parametrize(
    ("weights", "terms"), [([1, 1], {"alpha": [1, 2], "network": "growth"}), ([1, 2], {"alpha": 1})]
)
def test_unequal_reactions_are_left_to_the_dense_transform(weights, terms):
    assert ascents(weights, time_cells=2, **terms)[0] is None
