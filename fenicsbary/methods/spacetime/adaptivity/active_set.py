"""The active set: the cells that mass visits. All functions are collective.

The iteration runs on a mesh of those cells alone. The others hold only the tails of the densities, which are not
transported. `tails` is the fraction of the mass that may be neglected in this way.
"""

from dataclasses import dataclass, replace

import numpy as np

from fenicsbary.arrays import Array, Mask
from fenicsbary.densities.data import Data
from fenicsbary.domain.connectivity import components, part_integrals, with_neighbours
from fenicsbary.methods.spacetime.adaptivity.region import Region, create_region
from fenicsbary.methods.spacetime.adaptivity.step_scale import renewed
from fenicsbary.methods.spacetime.scheme import Stage
from fenicsbary.methods.spacetime.state import State
from fenicsbary.problem.masses import matched
from fenicsbary.problem.model import Model
from fenicsbary.runtime.ranks import allreduce

# A new mesh and new Cholesky factors pay for themselves only if at most this fraction of the cells is left.
_WORTHWHILE = 0.7
# The margin around the visited cells, in Gauss points.
_MARGIN = 3
# A connected part is dropped if its masses would have to be rescaled by more than this fraction to balance.
_IMBALANCE = 0.1


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """`data` and `state` are what is iterated on. They cover `region`, or the whole domain if that is None."""

    data: Data
    state: State
    region: Region | None = None
    background: State | None = None  # the state on the whole domain, which is out of date within the region
    step_scale: Array | None = None  # (cell of `data`,): the local step scale, which multiplies every σ

    def whole(self) -> State:
        """The state on the whole domain, brought up to date."""
        if self.region and self.background:
            self.region.extend(self.state, self.background)
        return self.background or self.state

    def spread(self, rows: Array, outside: Array) -> Array:
        """A new array (cell, ...) on the whole domain: `rows` on the active cells, and `outside` on the others."""
        if not self.region:
            return rows.copy()
        whole = outside.copy()
        whole[self.region.mask] = self.region.give(rows)
        return whole


def adapted(model: Model, stage: Stage, active: ActiveSet) -> ActiveSet:
    """Update the cells and the local step scales to the current iterate. Returns `active` itself if neither changes."""
    active = _on_visited(model, stage.data, active, stage.tails)
    step_scale = renewed(model, active.data, active.state, active.step_scale) if stage.has_local_steps else None
    return active if step_scale is active.step_scale else replace(active, step_scale=step_scale)


def _on_visited(model: Model, data: Data, active: ActiveSet, tails: float) -> ActiveSet:
    """Widen the active set if mass has reached its boundary, or shrink it if mass has left much of it."""
    region = active.region
    if not tails:
        return ActiveSet(data, active.whole()) if region else active
    space, peak_mass = region.whole if region else active.state.spacetime.space, _peak_mass(data, active)
    mask = _visited(peak_mass / data.points.weights.sum(axis=1), peak_mass, tails, data)
    for _ in range(-(-_MARGIN // data.points.degree)):
        mask = with_neighbours(space, mask)
    now = region.mask if region else np.ones_like(mask)
    boundary = now & with_neighbours(space, ~now)
    wanted, used, on_boundary = allreduce(space.comm, [mask.sum(), now.sum(), peak_mass[boundary].sum()])
    if on_boundary > tails:
        return restricted_to(model, data, active.whole(), mask | now, tails)
    return restricted_to(model, data, active.whole(), mask, tails) if wanted < _WORTHWHILE * used else active


def restricted_to(model: Model, data: Data, state: State, mask: Mask, tails: float) -> ActiveSet:
    """The active set of the cells in `mask` (cell,).

    It is the whole domain if those are most of the cells, or if balancing the masses on each of their connected parts
    would change more than `tails` of a density.
    """
    space, points = state.spacetime.space, data.points
    count, part = components(space, mask if data.blocked is None else mask & ~data.blocked.all(axis=1))
    masses = part_integrals(points, data.ends * mask[:, None], part, count)
    wanted, totals = matched(model, masses), points.integrate(data.ends)[:, None]
    # A part whose masses are far from balanced is taken to hold only tails, and is left out with the others.
    is_island = (np.abs(wanted - masses) > _IMBALANCE * masses).any(axis=0)
    mask = mask & ~is_island[part]
    misplaced = (np.where(is_island, masses, np.abs(wanted - masses)) / totals).sum(axis=1).max()
    if misplaced > tails or not 0 < space.comm.allreduce(mask.sum()) < _WORTHWHILE * points.domain.cell_count:
        return ActiveSet(data, state)

    region = create_region(space, mask)
    ends = data.ends * np.divide(wanted, masses, out=np.zeros_like(masses), where=masses > 0)[:, part, None]
    blocked = None if data.blocked is None else region.take(data.blocked[mask])
    inner = data.with_ends(region.take(ends.swapaxes(0, 1)[mask]).swapaxes(0, 1))
    _blend_in_place(model, data, state, ~mask)
    return ActiveSet(replace(inner, points=region.space.points, blocked=blocked), region.restrict(state), region, state)


def _peak_mass(data: Data, active: ActiveSet) -> Array:
    """(cell,): the mass in the cell of the pointwise maximum over species and time, each species having mass 1."""
    masses = data.points.integrate(data.ends)[:, None, None]
    ends = (data.ends / masses).max(axis=0)
    paths = active.state.flow.transport[:, :, :, 0].max(axis=(2, 4), initial=0).swapaxes(0, 1)
    paths = active.spread((paths / masses[: len(data.initial)]).max(axis=0), ends)
    return np.einsum("cq,cq->c", np.maximum(ends, paths), data.points.weights)


def _visited(density: Array, peak_mass: Array, tails: float, data: Data) -> Mask:
    """(cell,): all cells but those of the lowest `density`, whose `peak_mass` sums to at most `tails`."""
    volume = data.points.spacing**data.points.domain.dimension * data.points.count
    # A histogram needs no sort across the ranks. It has four bins per octave, from 2⁻³⁰ to 2³⁰ times the mean density.
    level = (4 * np.log2(np.clip(density * volume, 2.0**-30, 2.0**30)) + 120).astype(int)
    below = np.cumsum(allreduce(data.points.comm, np.bincount(level, peak_mass, 241)))
    return np.asarray(below[level] > tails)


def _blend_in_place(model: Model, data: Data, state: State, cells: Mask) -> None:
    """On `cells`, let each density change linearly in time from its input to its end, with no flux."""
    initial, spacetime = data.initial[:, cells], state.spacetime
    end = np.average(initial, 0, model.weights) if data.target is None else data.target[:, cells]
    state.varrho[cells] = end if data.target is None else 0
    state.flow.transport[cells], state.flow.source[cells] = 0, 0
    for pack, t in enumerate(spacetime.pack(spacetime.time.points)):
        state.flow.transport[cells, :, pack, 0] = (initial[..., None] + (end - initial)[..., None] * t).swapaxes(0, 1)
