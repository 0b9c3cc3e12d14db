"""When u and φ may be held and computed in single precision, which halves the memory and nearly halves the time."""

import math

import numpy as np

from fenicsbary.densities.data import Data
from fenicsbary.methods.spacetime.steps import typical
from fenicsbary.problem.model import Model

# With fewer unknowns, the time saved would not repay compiling the kernels a second time.
FEWEST_UNKNOWNS = 4e6
# The range of ρ, as shares of the inputs' peak. The prox squares terms that grow like 1/ρ, and must not overflow.
LIMITS = 1e-12, 1e6
# The share of `accuracy` that the noise may reach. It is about a fifth of the residual at which a run may stop.
MOST_NOISE = 1 / 36


def has_kernels(model: Model) -> bool:
    """Users' formulas are compiled in double precision alone, since nothing is known of their range."""
    return not any(species.mobility or species.running_cost for species in model.species)


def rounding_noise(model: Model, data: Data, travel: float, diameter: float, time_points: int) -> float:
    """The residual of optimality below which single precision cannot go, or infinity if its range is too small.

    `travel` is the distance that the mass moves. Collective.
    """
    if not travel:
        return math.inf
    # The cost of a unit of mass is travel², or 1/α if reactions are cheaper.
    per_cost = max(travel**-2, *model.alphas, 0)
    # The kernels' sums of squares multiply these, and must still resolve a small change of ρ.
    sizes = typical(model, data, data.ends) ** 2, per_cost, data.points.spacing**data.points.domain.dimension
    if sum(abs(math.log10(size)) for size in sizes) > 22:
        return math.inf
    # The step in ρ is ∂ₜφ over that cost. But φ is as large as travel × diameter, or a few β, and the derivative in
    # time magnifies its rounding error.
    size_of_phi = max(diameter / travel, 3 * per_cost * max(species.beta for species in model.species))
    return float(np.finfo(np.float32).eps) * size_of_phi * 3 * time_points**1.5
