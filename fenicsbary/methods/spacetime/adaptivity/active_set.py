"""Work only where mass goes. Elsewhere the inputs' tails stay where they are. All functions are collective."""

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

# A new mesh and new factors repay themselves if they leave at most this share of the cells.
_WORTHWHILE = 0.7
# The margin around the visited cells, in Gauss points.
_MARGIN = 3


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """`data` and `state` are what is iterated on: the whole, or the part in `region`."""

    data: Data
    state: State
    region: Region | None = None
    background: State | None = None  # the whole, which is out of date within the region
    step_scale: Array | None = None  # (cell of `data`,): the factor of every σ

    def whole(self) -> State:
        if self.region and self.background:
            self.region.extend(self.state, self.background)
        return self.background or self.state

    def spread(self, rows: Array, outside: Array) -> Array:
        """A new array on the whole domain: `rows` on these cells, and `outside` on the others."""
        if not self.region:
            return rows.copy()
        whole = outside.copy()
        whole[self.region.mask] = self.region.give(rows)
        return whole


def adapted(model: Model, stage: Stage, active: ActiveSet) -> ActiveSet:
    """The same focus, unless its cells or its steps no longer suit the mass."""
    active = _on_visited(model, stage.data, active, stage.tails)
    step_scale = renewed(model, active.data, active.state, active.step_scale) if stage.has_local_steps else None
    return active if step_scale is active.step_scale else replace(active, step_scale=step_scale)


def _on_visited(model: Model, data: Data, active: ActiveSet, tails: float) -> ActiveSet:
    """The same focus, unless mass has reached its rim or left much of it. The cells left out hold at most `tails`."""
    region = active.region
    if not tails:
        return ActiveSet(data, active.whole()) if region else active
    space, load = region.whole if region else active.state.spacetime.space, _load(data, active)
    mask = _visited(load / data.points.weights.sum(axis=1), load, tails, data)
    for _ in range(-(-_MARGIN // data.points.degree)):
        mask = with_neighbours(space, mask)
    now = region.mask if region else np.ones_like(mask)
    rim = now & with_neighbours(space, ~now)
    wanted, used, on_rim = allreduce(space.comm, [mask.sum(), now.sum(), load[rim].sum()])
    if on_rim > tails:
        return restricted_to(model, data, active.whole(), mask | now, tails)
    return restricted_to(model, data, active.whole(), mask, tails) if wanted < _WORTHWHILE * used else active


def restricted_to(model: Model, data: Data, state: State, mask: Mask, tails: float) -> ActiveSet:
    """The whole, if the cells in `mask` are most of it, or fall into parts that cannot balance their masses."""
    space, points = state.spacetime.space, data.points
    count, part = components(space, mask if data.blocked is None else mask & ~data.blocked.all(axis=1))
    masses = part_integrals(points, data.ends * mask[:, None], part, count)
    wanted, totals = matched(model, masses), points.integrate(data.ends)[:, None]
    # Islands of tails are left out with the other tails.
    is_island = (np.abs(wanted - masses) > 0.1 * masses).any(axis=0)
    mask = mask & ~is_island[part]
    misplaced = (np.where(is_island, masses, np.abs(wanted - masses)) / totals).sum(axis=1).max()
    if misplaced > tails or not 0 < space.comm.allreduce(mask.sum()) < _WORTHWHILE * points.domain.cell_count:
        return ActiveSet(data, state)

    region = create_region(space, mask)
    ends = data.ends * np.divide(wanted, masses, out=np.zeros_like(masses), where=masses > 0)[:, part, None]
    blocked = None if data.blocked is None else region.take(data.blocked[mask])
    inner = data.with_ends(region.take(ends.swapaxes(0, 1)[mask]).swapaxes(0, 1))
    _rest(model, data, state, ~mask)
    return ActiveSet(replace(inner, points=region.space.points, blocked=blocked), region.restrict(state), region, state)


def _load(data: Data, active: ActiveSet) -> Array:
    """(cell,): the largest share of its mass that any density has there at any time."""
    masses = data.points.integrate(data.ends)[:, None, None]
    ends = (data.ends / masses).max(axis=0)
    paths = active.state.flow.transport[:, :, :, 0].max(axis=(2, 4), initial=0).swapaxes(0, 1)
    paths = active.spread((paths / masses[: len(data.initial)]).max(axis=0), ends)
    return np.einsum("cq,cq->c", np.maximum(ends, paths), data.points.weights)


def _visited(density: Array, load: Array, tails: float, data: Data) -> Mask:
    """All but the thinnest cells, whose loads sum to `tails`."""
    volume = data.points.spacing**data.points.domain.dimension * data.points.count
    level = (4 * np.log2(np.clip(density * volume, 2.0**-30, 2.0**30)) + 120).astype(int)
    below = np.cumsum(allreduce(data.points.comm, np.bincount(level, load, 241)))
    return np.asarray(below[level] > tails)


def _rest(model: Model, data: Data, state: State, cells: Mask) -> None:
    """The tails blend into their end in place."""
    initial, spacetime = data.initial[:, cells], state.spacetime
    end = np.average(initial, 0, model.weights) if data.target is None else data.target[:, cells]
    state.varrho[cells] = end if data.target is None else 0
    state.flow.transport[cells], state.flow.source[cells] = 0, 0
    for pack, t in enumerate(spacetime.pack(spacetime.time.points)):
        state.flow.transport[cells, :, pack, 0] = (initial[..., None] + (end - initial)[..., None] * t).swapaxes(0, 1)
