"""Derivatives of the objective. At the saddle point they are those of the Lagrangian, which is linear in the data."""

from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.protocols import Plan, Solution
from fenicsbary.planning.masses import matched
from fenicsbary.runtime.ranks import allreduce


class Gradients(NamedTuple):
    ends: Array  # (end, cell, point): with respect to each input as it was read, and then to each target
    weights: Array  # (species,), less their weighted mean


def end_slopes(solution: Solution) -> Array:
    """(end, cell, point): the gradient of J with respect to the densities after rescaling.

    It is −wᵢφᵢ(0) for an input, and φᵢ(1) for a target.
    """
    model = solution.plan.model
    slopes = solution.potential(0.0)
    slopes *= -model.weights[:, None, None]
    return np.concatenate([slopes, solution.potential(1.0)]) if model.is_distance else slopes


def gradients(solution: Solution, slopes: Array) -> Gradients:
    """From `end_slopes` to the gradients with respect to what the user gave. Collective."""
    model, (in_ends, in_common_mass) = solution.plan.model, end_gradients(solution.plan, slopes)
    if model.is_distance:
        return Gradients(in_ends, np.empty(0))
    in_weights = solution.costs()
    if not model.reactions:  # The common mass is the weighted mean.
        in_weights = in_weights + in_common_mass
    return Gradients(in_ends, in_weights - model.weights @ in_weights / model.weights.sum())


def end_gradients(plan: Plan, slopes: Array) -> tuple[Array, Array]:
    """`Gradients.ends`, by the chain rule; and what each end's mass would cost as the common one. Collective.

    The inputs were rescaled, first to their `mass`, and then on each connected part to masses that match. So a change
    of an input acts in two ways: through its shape, and through all the masses.
    """
    model, data = plan.model, plan.data
    assert data.read is not None
    read, ends = data.read.reshape(len(slopes), -1), data.ends
    part = data.part if read.shape[1] > 1 else None

    def per_part(values: Array, weights: Array) -> Array:
        sums = np.einsum("icq,icq,cq->i" + "c" * (part is not None), values, weights, data.points.weights)
        by_part = sums[:, None] if part is None else [np.bincount(part, row, read.shape[1]) for row in sums]
        return allreduce(data.points.comm, by_part)

    def on_cells(values: Array) -> Array:
        return (values if part is None else values[:, part])[..., None]

    solved = per_part(ends, np.broadcast_to(1.0, ends.shape))
    means = _ratio(per_part(ends, slopes), solved)
    fixed = np.array([[table.mass or np.nan] for table in (*plan.config.density, *plan.config.target)])
    factors = np.where(np.isnan(fixed), 1, fixed / read.sum(axis=1, keepdims=True))
    masses = factors * read

    # The derivative of the matched masses is taken by central differences.
    in_masses = np.zeros_like(masses)
    for end, step in enumerate(1e-5 * masses):
        change = (np.arange(len(masses)) == end)[:, None] * step
        change = matched(model, masses + change) - matched(model, masses - change)
        in_masses[end] = _ratio((means * change).sum(axis=0), 2 * step)
    in_masses -= np.where(np.isnan(fixed), 0, np.average(in_masses, axis=1, weights=masses, keepdims=True))
    in_ends = slopes - on_cells(means)
    in_ends *= on_cells(_ratio(solved, read))
    in_ends += on_cells(factors * in_masses)
    return in_ends, masses @ means.sum(axis=0)


def _ratio(a: Array, b: Array) -> Array:
    return np.divide(a, b, out=np.zeros_like(a), where=b > 0)
