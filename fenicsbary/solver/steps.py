"""The step sizes of PDHG. They carry units, so the problem itself is never rescaled."""

from dataclasses import dataclass
from itertools import cycle

import numpy as np
from numpy.typing import NDArray

from fenicsbary.densities.data import Data
from fenicsbary.problem.model import Model

Array = NDArray[np.float64]
import os

T = dict(m=2.0, r=1.0, end=8.0, s=1.0, a=1.0, theta=1.8, full=0.05, coarse=0.5, b=0.0, gain=lambda n: 1.0)
T.update({k: float(v) for k, v in (kv.split("=") for kv in os.environ.get("TUNE", "").split(",") if kv)})


@dataclass(frozen=True, eq=False)
class Steps:
    """σ for ρ, m, each sₚ and ϱ, and the relaxation θ. The φ step is 1, in the metric A = DᵀσD."""

    rho: float
    m: float
    s: Array
    end: float
    theta: float
    ramp: bool = False

    def gain(self, iteration: int) -> float:
        """What multiplies every σ in that iteration."""
        return T["gain"](iteration) if self.ramp else 1.0


def paper_steps(model: Model) -> Steps:
    return Steps(1.0, 1.0, np.ones(len(model.reactions)), 1.0, 1.0)


def scaled_steps(model: Model, data: Data, action: float) -> Steps:
    """Each σ is the size of its unknown over the size of its part of Dφ. Collective.

    For m and s that is their mobility. For ρ it is ρ over `action`, the cost of a unit of mass: L² if it moves by L.
    """
    rho, integrate = data.ends, data.points.integrate
    weights = np.resize(model.weights, len(rho))
    mobility = [s.mobility.evaluate(rho=r) if s.mobility else r for s, r in zip(cycle(model.species), rho)]
    mass = weights @ integrate(rho)
    density = T["m"] * float(weights @ integrate(rho * rho) / mass)
    m = (
        T["m"] * float(weights @ integrate(rho * np.nan_to_num(mobility)) / mass)
        if any(s.mobility for s in model.species)
        else density
    )
    s = T["s"] * model.alphas * (T["m"] if model.mean == "constant" else density)
    sigma = T["r"] * density / (action + T["b"] * max(species.beta for species in model.species))
    return Steps(sigma, m, s, T["end"] * sigma, T["theta"], True)
