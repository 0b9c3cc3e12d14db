"""Answers that the product had no part in."""

from functools import reduce

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse
from scipy.integrate import cumulative_simpson
from scipy.interpolate import CubicHermiteSpline

COSINES = ["1 + 0.7*cos(pi*{s})", "1 - 0.6*cos(pi*{s}) + 0.2*cos(2*pi*{s})"]
ALONG_X = [cosine.format(s="x") for cosine in COSINES]


def cosines(x):
    return [1 + 0.7 * np.cos(np.pi * x), 1 - 0.6 * np.cos(np.pi * x) + 0.2 * np.cos(2 * np.pi * x)]


def by_quantiles(x, densities, weights):
    """J in one dimension, where the barycenter's quantile function is the weighted mean of the inputs'."""
    weights, levels = np.divide(weights, np.sum(weights)), (np.arange(100_000) + 0.5) / 100_000
    quantiles, masses = [], []
    for rho in densities:
        below = cumulative_simpson(rho, x=x, initial=0)
        quantiles.append(CubicHermiteSpline(below / below[-1], x, below[-1] / rho)(levels))
        masses.append(below[-1])
    return weights @ masses * (weights @ np.mean((quantiles - weights @ quantiles) ** 2, axis=1)) / 2


def cosines_objective(weights=(1, 1)):
    x = np.linspace(0, 1, 4001)
    return by_quantiles(x, cosines(x), weights)


def l1(found, exact):
    found, exact = np.asarray(found), np.asarray(exact)
    return np.abs(found - exact).sum() / np.abs(exact).sum()


def line(cells, degree):
    """Gauss points and weights on [0, 1], and a basis of hats and bubbles there: values, slopes, and at both ends."""
    nodes, weights = np.polynomial.legendre.leggauss(degree)
    s, t = (nodes + 1) / 2, Polynomial([0, 1])
    shapes = [1 - t, *(t * (1 - t) * (2 * t - 1) ** n for n in range(degree - 1)), t]
    value, slope = np.zeros((2, cells * degree, cells * degree + 1))
    for cell in range(cells):
        block = slice(cell * degree, (cell + 1) * degree), slice(cell * degree, (cell + 1) * degree + 1)
        value[block] = np.transpose([shape(s) for shape in shapes])
        slope[block] = np.transpose([shape.deriv()(s) * cells for shape in shapes])
    x = ((np.arange(cells)[:, None] + s) / cells).ravel()
    return x, np.tile(weights / 2 / cells, cells), value, slope, np.eye(cells * degree + 1)[[0, -1]]


def discrete_optimum(
    densities, weights, cells, degree, time_cells, cap=None, blocked=None, mobility=None, cost=None, exchange=0
):
    """J and ϱ of the discrete problem on the unit box, as a cone program. All inputs are scaled to mass 1.

    `exchange` is α of one reaction between the first two densities, with the geometric mean.
    """
    import cvxpy as cp

    def kron(factors):
        return reduce(sparse.kron, factors, sparse.eye(1)).tocsr()

    axes = [line(n, degree) for n in cells]
    t, dt, in_time, rate, ends = line(time_cells, degree)
    x = [grid.ravel() for grid in np.meshgrid(*(axis[0] for axis in axes), indexing="ij")]
    dx, value = reduce(np.kron, [axis[1] for axis in axes]), kron(axis[2] for axis in axes)
    slopes = [kron(axis[3 if a == b else 2] for b, axis in enumerate(axes)) for a in range(len(axes))]
    weights = np.divide(weights, np.sum(weights))
    # Points in an obstacle get no unknowns.
    free = np.ones(len(dx), bool) if blocked is None else ~blocked(*x)
    x, dx, value, slopes = [c[free] for c in x], dx[free], value[free], [slope[free] for slope in slopes]
    w = np.kron(dx, dt)

    def tested(space, time, u):
        return kron([space, time]).T @ cp.multiply(w, u)

    def below_product(parts, a, b):
        """Σ parts² ≤ a b, point by point."""
        return cp.SOC(a + b, cp.vstack([*(2 * part for part in parts), a - b]))

    varrho, rhos = cp.Variable(len(dx), nonneg=True), cp.Variable((len(densities), len(w)), nonneg=True)
    objective, source, constraints = 0, np.zeros(len(w)), []
    if exchange:
        source, mean, energy = cp.Variable(len(w)), cp.Variable(len(w)), cp.Variable(len(w))
        constraints += [below_product([mean], rhos[0], rhos[1]), below_product([source], exchange * mean, energy)]
        objective += weights[:2].mean() * w @ energy / 2
    for i, density in enumerate(densities):
        rho, m, energy, v = rhos[i], cp.Variable((len(axes), len(w))), cp.Variable(len(w)), cp.Variable(len(w))
        start = density(*x) / (dx @ density(*x))
        flow = tested(value, rate, rho) + sum(tested(slope, in_time, m[a]) for a, slope in enumerate(slopes))
        flow += (1, -1, 0)[min(i, 2)] * tested(value, in_time, source)
        first, last = (kron([value, end[None]]).T for end in ends)
        constraints += [len(w) * (flow - last @ cp.multiply(dx, varrho) + first @ (dx * start)) == 0]
        constraints += [v <= (mobility(rho) if mobility else rho), below_product(list(m), v, energy)]
        if cap:
            constraints += [rho <= cap, varrho <= cap]
        running = cost(rho, *(np.repeat(c, len(t)) for c in x), np.tile(t, len(dx))) if cost else 0
        objective += weights[i] * w @ (energy / 2 + running)
    problem = cp.Problem(cp.Minimize(len(w) * objective), constraints)
    problem.solve(cp.CLARABEL, static_regularization_constant=1e-7)  # Obstacles leave redundant equations.
    assert problem.status == cp.OPTIMAL
    return objective.value, varrho.value
