"""The errors after a march: what the run measures, and the estimates that follow. All functions are collective.

Plain pixels, which take one exact step, have sharper estimates in `pixels/errors.py`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.error_model import ErrorModel, stated
from fenicsbary.methods.protocols import Errors
from fenicsbary.methods.static.ascent import Ascent, rise_left
from fenicsbary.methods.static.debias import Balance
from fenicsbary.methods.static.dual import Dual, Plans
from fenicsbary.methods.static.geometry import Measure
from fenicsbary.methods.static.hierarchy import Hierarchy
from fenicsbary.methods.static.march import March, masses_of
from fenicsbary.runtime.ranks import allreduce


@dataclass(frozen=True)
class MarchedBarycenter:
    """Relative L1 norms, but for `steps`."""

    debiasing: float  # what as many debiasing steps again would change
    mismatch: float  # by which the inputs, pushed forward, differed when the ascent ended
    steps: float  # the share of the cost that the steps of the march may mistake
    detail: float  # the part of a density that is finer than the blur; `marched_barycenter_errors` says of which
    cuts: float  # the points of the solve for each pixel or vertex of the inputs, which tell nothing finer
    loss: float  # what the inputs lose on a mesh's vertices
    is_on_surface: bool  # where debiasing is damped, and a step is exact unless it is too long for its window

    def errors(self, c: ErrorModel) -> Errors:
        iteration = math.hypot(c.marched_debiasing * self.debiasing, c.marched_mismatch * self.mismatch)
        if self.is_on_surface:
            time, space = c.surface_steps * self.steps, c.surface_detail * self.detail * self.cuts
        else:
            time = c.growth_steps * self.steps
            space = c.growth_detail * self.detail**c.growth_detail_power * self.cuts**c.growth_cuts_power
        # Two densities differ by their two masses at most, so each part levels off once it is large.
        return Errors(*(part / math.hypot(1, part) for part in (iteration, time, math.hypot(space, self.loss))))


@dataclass(frozen=True)
class MarchedDistance:
    """Shares of the distance."""

    rise: float  # what the last two steps of the ascent gained
    steps: float  # what the steps of the march may mistake
    change: float  # from the level before
    detail: float  # how far the mass is off, if the ends' finest detail is misplaced by the blur's width
    is_on_surface: bool

    def errors(self, c: ErrorModel) -> Errors:
        time = (c.surface_steps if self.is_on_surface else c.growth_distance_steps) * self.steps
        detail = (c.surface_distance_detail if self.is_on_surface else c.growth_distance_detail) * self.detail
        space = math.hypot(c.marched_change * self.change, detail)
        return Errors(*(min(error, 1.0) for error in (c.marched_rise * self.rise, time, space)))


def marched_barycenter_errors(
    hierarchy: Hierarchy, plans: Plans, state: Balance, weights: Array, steps: float, cuts: float, loss: float
) -> Errors:
    """On a surface the barycenter stays blurred, so its own detail shows its error.

    On pixels, debiasing sharpens it at least as much as is right. There the inputs' detail tells the error better.
    """
    if is_on_surface := plans.march.grid.unevenness > 0:
        detail = float(_detail(hierarchy, replace(plans.march, steps=1), plans.end.masses)[0])
    else:
        detail = float(weights @ _detail(hierarchy, plans.march, plans.start.masses))
    return stated(MarchedBarycenter(state.error, state.mismatch, steps, detail, cuts, loss, is_on_surface))


def marched_distance_errors(hierarchy: Hierarchy, dual: Dual, state: Ascent, coarser: float, steps: float) -> Errors:
    """`coarser` is the objective on the level before."""
    assert dual.targets
    change = distance_change(dual.objective(state.point), coarser)
    detail = sum(dual.weigh(_detail(hierarchy, dual.march, ends.masses)) for ends in (dual.inputs, dual.targets)) / 2
    widths = math.sqrt(2 * max(dual.value(state.point), 1e-3))  # the distance, in widths of the blur
    return stated(MarchedDistance(rise_left(dual, state), steps / 2, change, detail / widths, dual.grid.unevenness > 0))


def distance_change(objective: float, other: float) -> float:
    """The difference of the two distances that have these objectives, as a share of the larger."""
    return float(abs(objective**0.5 - other**0.5) / (max(objective, other) ** 0.5 or 1))


def _detail(hierarchy: Hierarchy, march: March, masses: Array) -> Array:
    """(field,): |(1 − K)²ρ| over |ρ| at the result's points, with K the march's blur.

    Debiasing takes out the blur to first order, so what it leaves is of this second order.
    """
    grid = march.grid
    at_walls = march.blur(np.zeros((1, *grid.local_shape))).clip(-50)
    once = masses_of(grid, march.blur(Measure(grid, masses).logs) - at_walls)
    twice = masses_of(grid, march.blur(Measure(grid, once).logs) - at_walls)
    rest = np.subtract(*(hierarchy.masses_at_points(part, None, grid)[:, 0] for part in (masses + twice, 2 * once)))
    return np.asarray(allreduce(hierarchy.comm, abs(rest).sum(axis=1)) / grid.sums(masses))
