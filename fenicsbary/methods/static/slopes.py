"""The derivatives of a batch's costs in the masses at their two ends, on the grid of the solve.

They are −φ(0) and φ(1). With growth, the march also depends on the masses through its ℓ. That part vanishes with ε, but
on a small grid it is several percent of the derivative, and a loss must agree with its own differences.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.kernels.pointwise import exp
from fenicsbary.methods.static.dual import Dual, Point
from fenicsbary.methods.static.march import masses_of
from fenicsbary.methods.static.marched import end_potential

# Where a target has less than this share of its peak, the ascent has hardly seen it.
_SEEN = 1e-6


def end_slopes(dual: Dual, point: Point, ends: Sequence[int]) -> dict[int, Array]:
    """For these ends: 0 is the source, and 1 the target."""
    assert dual.targets
    plans, measures, march = dual.plans(point), (dual.inputs, dual.targets), dual.march
    slopes = {end: (2 * end - 1) * end_potential(plans, end == 1, dual.faint_log(measures[end])) for end in ends}
    if not march.alpha:
        return slopes
    in_typical, in_scaling, arrivals = _adjoint(dual, point)
    if 1 in ends:
        # φ(1) comes from the march the other way, which has another ℓ. Where there is mass, the adjoint has the same.
        masses, b = dual.targets.masses, plans.end.scaling
        psi = np.minimum((arrivals - march.blur(b)) / (march.stiffness + 0.5), 20)
        peaks = masses.max(axis=tuple(range(1, masses.ndim)), keepdims=True)
        slopes[1] += masses / (masses + _SEEN * peaks) * (march.unit * march.stiffness * (1 - exp(psi)) - slopes[1])
        slopes[1] += march.unit * np.divide(in_scaling / 2, masses, out=np.zeros(b.shape), where=in_scaling != 0)
    for end in ends:  # The typical ℓ of an end is half the mean logarithm of its density.
        grid, measure = dual.grid, measures[end]
        mean = grid.per_field(grid.dots(measure.masses, measure.logs) / measure.totals)
        logs = np.maximum(measure.logs, dual.faint_log(measure))
        slopes[end] += march.unit * grid.per_field(in_typical[end] / measure.totals / 2) * (logs - mean + 1)
    return slopes


def _adjoint(dual: Dual, point: Point) -> tuple[Array, Array, Array]:
    """The derivatives of the value in `March.typical` and, through ℓ, in the target's scaling; and log ρ − u at t = 1.

    The derivative in ℓ at a point between the ends is the mass that grows there.
    """
    grid, march, (u, b) = dual.grid, dual.march, dual.exponents(point)
    assert b is not None and march.typical is not None
    later = [(u, 0.0), *march.exponents(u, b)][::-1]
    source, in_typical, in_scaling = dual.source(grid.soft(later[0][0])), np.zeros((2, len(u))), np.zeros(u.shape)
    for step, ((exponent, gain), (following, _)) in enumerate(pairwise(later), 1):
        t, source = step / march.steps, grid.soft(source, overwrite=True)
        grown = masses_of(grid, source + gain + grid.soft(following)) - masses_of(grid, source + exponent)
        source += gain
        is_typical, shares = march.level(t, b) == march.typical_at(t), np.exp(march.typical) * [[1 - t], [t]]
        in_typical += grid.sums(grown * is_typical) * shares / shares.sum(axis=0)
        in_scaling += grown * ~is_typical
    return in_typical, in_scaling, grid.soft(source, overwrite=True)
