"""Local step scales: a factor on every σ in each cell, in proportion to the density there. All are collective.

Where σ is far below ρ, the mass converges slowly, and where it is far above ρ, φ does. On a curved surface the mass
gathers into ridges and leaves the rest nearly empty, so no single σ suits the whole mesh. A factor that varies in space
alone keeps A a sum of Kronecker products, and costs nothing in an iteration.
"""

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.domain.space import Space
from fenicsbary.methods.spacetime.state import State
from fenicsbary.methods.spacetime.steps import typical
from fenicsbary.problem.model import Model
from fenicsbary.runtime.ranks import allreduce

# The scale in an empty cell, and the number of smoothing passes at degree 1. Neither is critical: a tenth of the floor,
# or 1 to 8 passes, do as well.
_FLOOR, _BLURS = 0.01, 3
# Factorising A again pays once the logarithm of the scale has changed by this much, on average over the mass.
_STALE = 0.15


def follows_mass(model: Model) -> bool:
    """Whether every mobility grows with ρ, so that one factor suits all the steps."""
    return not (any(species.mobility for species in model.species) or (model.reactions and model.mean == "constant"))


def renewed(model: Model, data: Data, state: State, step_scale: Array | None) -> Array:
    """The step scale (cell,) for this state. It is the old `step_scale` itself if that is still close enough.

    It follows the largest of the species' mean densities over time, smoothed and relative to a typical input value.
    """
    space, spacetime = state.spacetime.space, state.spacetime
    weights, time_weights = data.points.weights, spacetime.times.weights
    means = sum(state.flow.transport[:, :, pack, 0] @ lanes for pack, lanes in enumerate(time_weights))
    masses = (np.max(means, axis=1, initial=0) * weights).sum(axis=1)
    density = masses / weights.sum(axis=1)
    for _ in range(-(-_BLURS // data.points.degree**2)):
        density = _blurred(space, density)
    # What passes through a cell is there for about half of the time.
    new = 2 * density / typical(model, data, data.ends) + _FLOOR
    if step_scale is None:
        return new
    change, mass = allreduce(space.comm, [masses @ np.abs(np.log(new / step_scale)), masses.sum()])
    return new if change > _STALE * mass else step_scale


def _blurred(space: Space, values: Array) -> Array:
    """Averaged from the cells to their dofs, and back."""
    dofs, count = space.cell_dofs, len(space.global_dofs)
    sums = [np.bincount(dofs.ravel(), np.repeat(v, dofs.shape[1]), count) for v in (values, np.ones_like(values))]
    total, cells = space.combined(np.stack(sums, axis=1, dtype=np.float64), np.add).T
    return np.asarray((total / cells)[dofs].mean(axis=1))
