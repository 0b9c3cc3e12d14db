"""The step sizes of PDHG. They carry units, so the problem itself is never rescaled.

The constants come from runs on Gaussians, sharp shapes, surfaces and reactions. The estimate of the iteration's error
is fitted to them: with a smaller first gain the residuals fall sooner. After a change, delete build/errors/ and run
`make fit-errors`.
"""

import math
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.methods.protocols import Record
from fenicsbary.problem.model import Model

# The ratio of the constraint's residual to that of optimality at which the error falls fastest.
_BALANCE = 2.0
# The gain multiplies every σ, and is adapted in each iteration to keep that ratio.
_FIRST_GAIN, _LEAST_GAIN, _MOST_GAIN = 0.04, 0.01, 3.0
_END = 16.0  # the step of ϱ over that of ρ


@dataclass(frozen=True, eq=False)
class Steps:
    """σ for ρ, m, each sₚ and ϱ (`end`), and the relaxation θ. The φ step is 1, in the metric A = DᵀσD.

    A scalar gain may multiply every σ. That only scales A, so A need not be factorised again.
    """

    rho: float
    m: float
    s: Array
    end: float
    theta: float
    adapts: bool = False  # whether the gain varies
    step_ratio: float = 1.0  # multiplies the first gain and the target ratio of the residuals
    step_scale: Array | None = None  # (cell,): multiplies every σ there
    noise: float = 0.0  # a residual of optimality that is due to rounding, and says nothing of the gain

    @property
    def first_gain(self) -> float:
        """Small, so that steps in φ are long: φ must first respond to the start's violation of the constraint."""
        return _FIRST_GAIN * self.step_ratio if self.adapts else 1.0

    def next_gain(self, gain: float, last: Record) -> float:
        """The gain that brings the ratio of the two residuals nearer its target.

        Sudden changes make the iterate oscillate, so the gain changes no faster than a power of the iteration count.
        """
        if not (self.adapts and last.constraint_residual and last.optimality_residual > 2 * self.noise):
            return gain
        excess = 2 * math.log(_BALANCE * self.step_ratio * last.optimality_residual / last.constraint_residual)
        return min(max(gain * math.exp(min(max(excess, -3), 1) / (last.iteration + 1.5)), _LEAST_GAIN), _MOST_GAIN)


def step_ratio(model: Model, time_points: int, has_local_steps: bool) -> float:
    """The factor by which to lengthen the steps in u, and shorten those in φ, in two cases where ϱ converges last.

    Many time points mean that features travel many times their width. An error in their shape then hardly changes the
    objective, and decays slowly. Longer steps in u remove it up to ten times sooner, though the residuals stay larger.
    Over short distances they would slow the iteration.

    Local step scales speed up φ, so that ϱ converges last. That does not hold with entropy or reactions, which couple φ
    to the nearly empty cells.
    """
    is_plain = not (model.is_distance or model.reactions or any(species.beta for species in model.species))
    return max(min(time_points / 32, 2) ** 2, 2 if has_local_steps and is_plain else 1)


def paper_steps(model: Model) -> Steps:
    return Steps(1.0, 1.0, np.ones(len(model.reactions)), 1.0, 1.0)


def typical(model: Model, data: Data, values: Array) -> float:
    """The mean of `values` (end, cell, point), weighted by `data.ends` and the species' weights. Collective."""
    weights, integrate = np.resize(model.weights, len(values)), data.points.integrate
    return float(weights @ integrate(data.ends * values) / (weights @ integrate(data.ends)))


def scaled_steps(model: Model, data: Data, action: float) -> Steps:
    """Each σ is the size of its unknown over the size of its part of Dφ. Collective.

    For m and s that is their mobility. For ρ it is ρ over `action`, the cost of a unit of mass: L² if it moves by L.
    """
    rho = data.ends
    density = mobility = typical(model, data, rho)
    if any(species.mobility for species in model.species):

        def mobilities(share: float) -> Array:
            pairs = zip(cycle(model.species), share * rho)
            return np.nan_to_num([s.mobility.evaluate(rho=r) if s.mobility else r for s, r in pairs])

        # A density at the value where V₁ vanishes moves by first thinning out, so half of it is tried too.
        mobility = max(typical(model, data, mobilities(1)), typical(model, data, mobilities(0.5)) / 2)
    sigma = 2.5 * density / action
    s = 2 * model.alphas * (1 if model.mean == "constant" else density)
    # With reactions the prox takes the species in turn, so it is inexact, and θ = 1.9 can leave a limit cycle.
    return Steps(sigma, 2 * mobility, s, _END * sigma, 1.6 if model.reactions else 1.9, adapts=True)
