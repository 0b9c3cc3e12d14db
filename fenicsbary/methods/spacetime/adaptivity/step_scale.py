"""Steps that follow the mass in space. All functions are collective.

A step far below ρ moves the mass slowly, and one far above it moves φ slowly. Curvature gathers the mass into ridges
and leaves the rest nearly empty, so no one step suits a mesh. A factor that varies in space alone keeps A a sum of
Kronecker products, and costs nothing in an iteration.
"""

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.domain.space import Space
from fenicsbary.methods.spacetime.state import State
from fenicsbary.methods.spacetime.steps import typical
from fenicsbary.problem.model import Model
from fenicsbary.runtime.ranks import allreduce

# From trials on folded, smooth and flat surfaces and in a volume. A tenth of the floor, or 1 to 8 blurs, do as well.
_FLOOR, _BLURS = 0.01, 3
# New factors of A repay themselves if the logarithm of the relief has moved this far, on average over the mass.
_STALE = 0.15


def follows_mass(model: Model) -> bool:
    """Whether every mobility grows with ρ, so that one factor suits all the steps."""
    return not (any(species.mobility for species in model.species) or (model.reactions and model.mean == "constant"))


def renewed(model: Model, data: Data, state: State, step_scale: Array | None) -> Array:
    """(cell,): the factor of every σ. It is `step_scale` itself while that still fits."""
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
