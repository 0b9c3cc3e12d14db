"""The energy H and its prox in plain NumPy. Equation numbers are the paper's.

`kernels/prox.py` is the compiled version, and is tested against this one.
"""

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.methods.spacetime.operators import Unknowns
from fenicsbary.methods.spacetime.state import State
from fenicsbary.problem.model import Model
from fenicsbary.runtime.ranks import allreduce


def mobilities(model: Model, rho: Array) -> tuple[Array, Array]:
    """V₁ by species and V₂ by reaction, equation (13), from ρ (species, ...)."""
    v1 = [s.mobility.evaluate(rho=r) if s.mobility else r for s, r in zip(model.species, rho)]
    with np.errstate(all="ignore"):
        v2 = [r.alpha * _mean(model.mean, rho, np.array(r.gamma)) for r in model.reactions]
    return np.fmax(v1, 0), np.fmax(v2, 0).reshape(len(v2), *rho.shape[1:])


def running_cost(model: Model, rho: Array, x: Array, t: Array) -> Array:
    """βρ log ρ + F(ρ, x, t), which is minus the paper's F (14). x is (cell, point, 3), and t is (time,)."""
    place = dict(zip("xyz", np.moveaxis(x, -1, 0)[..., None]), t=t)
    entropy = rho * np.log(rho, out=np.zeros_like(rho), where=rho > 0)
    costs = [s.running_cost.evaluate(rho=r, **place) if s.running_cost else 0 * r for s, r in zip(model.species, rho)]
    return np.array([s.beta * e + cost for s, e, cost in zip(model.species, entropy, costs)])


def energy(model: Model, u: Unknowns, x: Array, t: Array) -> tuple[Array, Array]:
    """The integrand of H, equation (18b), by species and by reaction, without the weights wᵢ and ωₚ."""
    squares = (u.m**2).sum(axis=1), u.s**2
    moving, reacting = (a / np.where(v > 0, 2 * v, np.inf) for a, v in zip(squares, mobilities(model, u.rho)))
    return moving + running_cost(model, u.rho, x, t), reacting


def costs(model: Model, data: Data, state: State) -> Array:
    """∂H/∂wᵢ: each species' own cost, and an equal share of that of its reactions. Collective."""
    points, time, takes_part = data.points, state.spacetime.time, model.gamma != 0
    total = np.zeros(len(model.species))
    for cells in state.batches():
        parts = energy(model, Unknowns.of(state.read(cells)), points.x[cells], time.points)
        is_open = True if data.blocked is None else ~data.blocked[cells]
        own, shared = ((part @ time.weights * points.weights[cells]).sum((1, 2), where=is_open) for part in parts)
        total += own + takes_part @ (shared / takes_part.sum(axis=0))
    return allreduce(points.comm, total)


def prox(model: Model, bar: Unknowns, sigma: Unknowns, rho: Array, bounds: Array, x: Array, t: Array) -> Unknowns:
    """The u that minimises H(u) + |u − ū|²/2σ, equation (36), with each ρᵢ within its `bounds` (species, 2).

    The species go in turn from the values `rho`, each by a ternary search in log ρ.
    """

    def reduced(rho: Array) -> Array:
        """What is left to minimise without m and s, equation (38)."""
        v1, v2 = mobilities(model, rho)
        own = (rho - bar.rho) ** 2 / (2 * sigma.rho) + (bar.m**2).sum(axis=1) / (2 * (sigma.m + v1))
        own, shared = own + running_cost(model, rho, x, t), bar.s**2 / (2 * (sigma.s + v2))
        return np.tensordot(model.weights, own, 1) + np.tensordot(model.reaction_weights, shared, 1)

    for i, (low, high) in enumerate(np.log(bounds)):
        is_mine = (np.arange(len(rho)) == i)[:, None, None, None]
        for _ in range(60):
            left, right = (2 * low + high) / 3, (low + 2 * high) / 3
            rises = reduced(np.where(is_mine, np.exp(left), rho)) < reduced(np.where(is_mine, np.exp(right), rho))
            low, high = np.where(rises, low, left), np.where(rises, right, high)
        rho = np.where(is_mine, np.exp((low + high) / 2), rho)
    v1, v2 = mobilities(model, rho)
    return Unknowns(rho, bar.m * (v1 / (sigma.m + v1))[:, None], bar.s * v2 / (sigma.s + v2))  # (37)


def _mean(mean: str, rho: Array, gamma: Array) -> Array:
    if mean == "logmean" and gamma.min() < 0 < gamma.max():
        a, b = (np.log(rho[side]).mean(axis=0) for side in (gamma > 0, gamma < 0))
        return np.exp(b) * np.where(a == b, 1, np.expm1(a - b) / (a - b))
    rho = rho[gamma != 0]
    if mean in ("logmean", "geometric"):
        return np.exp(np.log(rho).mean(axis=0))
    return {"arithmetic": rho.mean(axis=0), "harmonic": 1 / (1 / rho).mean(axis=0)}.get(mean, np.ones_like(rho[0]))
