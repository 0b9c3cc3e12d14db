"""The compiled prox against Brent's minimiser, on an objective that is evaluated in 60 digits."""

import mpmath
import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from fenicsbary.kernels.jit import packs
from fenicsbary.kernels.lanes import WIDTH, load, store
from fenicsbary.kernels.prox import Flow, exp, log, minimiser, prox_kernel
from fenicsbary.methods.spacetime.descent import prox_coefficients, prox_terms
from fenicsbary.methods.spacetime.steps import Steps
from fenicsbary.planning.admissible import Range
from fenicsbary.problem.expression import Expression
from fenicsbary.problem.model import Model, Reaction, Species

FLOOR, STEPS = 1e-20, Steps(0.7, 1.3, np.array([0.9]), 1.0, 1.0)
MEANS = {
    "logmean": lambda a, b: a if a == b else (a - b) / mpmath.log(a / b),
    "geometric": lambda a, b: mpmath.sqrt(a * b),
    "harmonic": lambda a, b: 2 * a * b / (a + b),
    "arithmetic": lambda a, b: (a + b) / 2,
}


def prox(model, rho, rho_bar, m_bar, s_bar):
    """ρ⁺ (species, lane), from the last values `rho`."""
    count = len(model.reactions)
    bar, out = Flow(packs(2, 1, 2, 1), packs(count, 1, 1)), minimiser(2, count, 1, 1)
    bar.transport[:, 0, :, 0], bar.source[:], out.rho[:, 0, 0] = np.stack([rho_bar, m_bar], axis=1), s_bar, rho
    place = np.full((1, 3), 0.25), np.full((1, WIDTH), 0.5)
    coefficients = prox_coefficients(model, STEPS, Range(FLOOR, np.full(2, np.inf)), *place)
    prox_kernel(prox_terms(model))(coefficients, np.zeros(1, np.uint64), bar, out)
    return out.rho[:, 0, 0]


def check(beta, mean, seed, cost=None):
    random = np.random.default_rng(seed)
    scale = 10 ** random.uniform(-9, 7, WIDTH)
    rho, rho_bar, m_bar, s_bar = scale * 10 ** random.uniform(-2, 1, (4, 2, WIDTH))
    rho_bar *= random.choice([-1, 1, 1], rho_bar.shape)
    rho[1, 0] = rho[0, 0]
    potential = cost and Expression(cost[0], ("rho", "x", "y", "z", "t"), "")
    species = tuple(Species("", 0.5, beta, None, potential) for _ in range(2))
    model = Model(species, (Reaction((1, -1), 3.0),) if mean else (), mean or "logmean")
    found = prox(model, rho, rho_bar, m_bar, s_bar[0])

    for i, lane in np.ndindex(found.shape):
        other = mpmath.mpf(found[0, lane] if i else rho[1, lane])

        def objective(r, i=i, lane=lane, other=other):
            value = (r - rho_bar[i, lane]) ** 2 / (2 * STEPS.rho) + m_bar[i, lane] ** 2 / (2 * (STEPS.m + r))
            value += s_bar[0, lane] ** 2 / (2 * (STEPS.s[0] + 3 * MEANS[mean](r, other))) if mean else 0
            return value + beta * r * mpmath.log(r) + (cost[1](r) if cost else 0)

        with mpmath.workdps(60):
            # The constant keeps the differences from rounding away. It does not move the minimum.
            constant = objective(mpmath.mpf(found[i, lane]))
            brent = minimize_scalar(
                lambda y, f=objective, c=constant: float(f(mpmath.exp(y)) - c),
                bounds=np.log([FLOOR, 1e12]),
                options={"xatol": 1e-9},
            )
        assert np.log(found[i, lane]) == pytest.approx(brent.x, abs=1e-5)


@pytest.mark.parametrize("beta", [0, 1e-3, 1])
@pytest.mark.parametrize("mean", [None, *MEANS])
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_the_prox_is_brents_minimiser_from_near_zero_to_very_large_densities(beta, mean, seed):
    check(beta, mean, seed)


@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_the_prox_of_a_running_cost(seed):
    check(1e-3, None, seed, ("0.02*rho**2 + rho*t*(x - 0.5)**2", lambda r: 0.02 * r**2 + r * 0.5 * 0.25**2))


def test_exp_and_log_are_good_to_a_few_units_in_the_last_place():
    @numba.njit
    def both(x, y):
        for i in range(len(x)):
            store(x, i, exp(load(x, i)))
            store(y, i, log(load(y, i)))

    x = np.random.default_rng(0).uniform(-1, 1, (1000, WIDTH)) ** 5 * 700
    exponentials, logarithms = x.copy(), np.exp(x)
    both(exponentials, logarithms)
    np.testing.assert_allclose(exponentials, np.exp(x), rtol=2e-15)
    np.testing.assert_allclose(logarithms, np.log(np.exp(x)), rtol=2e-15)
