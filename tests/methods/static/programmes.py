"""Exact answers from solvers that the static method does not use: SciPy's assignment, HiGHS and Clarabel."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog


def squares(x, y, periods=np.inf):
    gaps = abs(x[:, None] - y) % periods
    return (np.minimum(gaps, periods - gaps) ** 2).sum(axis=2)


def assigned(x, y, periods=np.inf):
    """The distance between as many points of equal weight, and the partner of each x."""
    costs = squares(x, y, periods)
    # Between walls a shift of one cloud changes no partner, and a common centre makes the search far quicker.
    shift = np.where(np.isinf(periods), y.mean(axis=0) - x.mean(axis=0), 0)
    rows, partners = linear_sum_assignment(squares(x + shift, y, periods))
    return costs[rows, partners].mean() ** 0.5, partners


def least_cost(costs, *masses):
    """Over all plans, with an axis for each of the `masses`."""
    indices, plan = np.indices(costs.shape).reshape(costs.ndim, -1), np.arange(costs.size)
    sums = sparse.vstack([sparse.coo_array((np.ones(costs.size), (index, plan))) for index in indices])
    # Its tolerances are absolute, so costs and masses are made large.
    unit, totals = (costs.max() or 1) / 1e4, np.concatenate([1e4 * m / m.sum() for m in masses])
    return linprog(costs.ravel() / unit, A_eq=sums, b_eq=totals).fun * unit / 1e4


def circle_objective(places, masses, weights):
    """J of samples on a circle of length 1. One sample of each input meet at the best of their means."""
    meetings = np.stack(np.meshgrid(*places, indexing="ij"), axis=-1)
    lifts = meetings[..., None, :] + np.array(list(product([0, 1], repeat=len(places))))
    return least_cost(((lifts - (lifts @ weights)[..., None]) ** 2 @ weights).min(axis=-1) / 2, *masses)


def with_growth(x, a, y, b, alpha, periods=np.inf):
    """The distance. Each pair of points gets a share of the two masses, and costs what two point masses do."""
    import cvxpy

    cosines = np.cos(np.minimum(np.sqrt(alpha * squares(x, y, periods)) / 2, np.pi / 2))
    first, last, mean = (cvxpy.Variable(cosines.size) for _ in range(3))
    cone = cvxpy.SOC(first + last, cvxpy.vstack([2 * mean, first - last]))
    sums = [cvxpy.sum(cvxpy.reshape(own, cosines.shape, "C"), axis) for own, axis in ((first, 1), (last, 0))]
    kept = cvxpy.Problem(cvxpy.Maximize(cosines.ravel() @ mean), [cone, sums[0] == a, sums[1] == b]).solve("CLARABEL")
    return (4 / alpha * (a.sum() + b.sum() - 2 * kept)) ** 0.5
