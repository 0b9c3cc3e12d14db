"""How many steps to march in. Each step adds blur and costs time, so take the fewest that do justice to the moves.

The moves are measured on one level, and choose the steps of the next. All functions are collective.
"""

import math
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.static.debias import Balance
from fenicsbary.methods.static.dual import Dual, Point
from fenicsbary.methods.static.geometry import Geometry
from fenicsbary.methods.static.march import masses_of, stiffness
from fenicsbary.runtime.ranks import allreduce

# For a small tilt δ, soft(δq) + soft(−δq) − 2 soft(0) is δ² times the variance of q under the kernel.
_TILT = 0.002
_BINS_PER_OCTAVE, _BINS = 16, 256


class Moves(NamedTuple):
    """A histogram of how fast the mass moves, over all inputs and times."""

    speeds: Array
    masses: Array
    cost: float  # of all inputs together
    alpha: float

    def error(self, grid: Geometry, steps: int) -> float:
        """The share by which the cost may be off if these moves are made in so many steps on that geometry."""
        errors = grid.step_errors(self.speeds / steps / grid.variance**0.5, stiffness(self.alpha, grid.variance))
        return float(steps**2 * grid.variance * (self.masses @ errors) / self.cost)

    def fewest_steps(self, grid: Geometry, error: float) -> int:
        most = grid.first_steps(stiffness(self.alpha, grid.variance))
        if self.alpha:
            # Where mass grows from next to nothing, its first step stays long however many there are. But the error
            # that is left falls as 1/T², from at most a sixth of the cost.
            most *= math.ceil(math.sqrt(1 / 6 / max(error, 1e-4)))
        return next((steps for steps in range(1, most) if self.error(grid, steps) <= error), most)


def moves(dual: Dual, state: Point | Balance) -> Moves:
    """A step from x is as long as the variance times the slope of the soft maximum there."""
    march, grid = dual.march, dual.grid
    u, scaling = dual.exponents(state)
    later = [(u, 0.0), *march.exponents(u, scaling)][::-1]
    flat, masses = grid.soft(np.zeros((1, *grid.local_shape))), np.zeros(_BINS)
    for step, (u, gain) in enumerate(later):
        seen = grid.soft(u)
        if step == 0:
            source = dual.source(seen.copy())
        squares = (
            grid.soft(_TILT * seen, overwrite=True) + grid.soft(-_TILT * seen, overwrite=True) - 2 * flat
        ) / _TILT**2
        bins = (np.log2(1 + squares.clip(0)) * (_BINS_PER_OCTAVE / 2)).clip(0, _BINS - 1).astype(np.int64)
        masses += np.bincount(bins.ravel(), masses_of(grid, np.add(seen, source, out=seen)).ravel(), _BINS)
        if step < march.steps - 1:
            source = grid.soft(source, overwrite=True) + gain
    lengths = np.sqrt(2 ** ((np.arange(_BINS) + 0.5) * (2 / _BINS_PER_OCTAVE)) - 1)
    # Moves of less than the blur cannot be told from none.
    cost = march.unit * len(dual.weights) * max(dual.value(state), dual.weigh(dual.inputs.totals))
    speeds = march.steps * math.sqrt(grid.variance) * lengths
    return Moves(speeds, allreduce(grid.comm, masses) / march.steps, cost, march.alpha)
