"""Many plans of single distances: those with the same levels go in lockstep, and the threads share such batches."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import ceil
from threading import Lock
from typing import NamedTuple, TypeGuard

import numpy as np
from mpi4py import MPI

from fenicsbary.densities.data import Data
from fenicsbary.methods.protocols import Outcome, Plan
from fenicsbary.methods.static import lockstep
from fenicsbary.methods.static.driver import make_levels
from fenicsbary.methods.static.geometry import Geometry
from fenicsbary.methods.static.method import step_error
from fenicsbary.methods.static.plan import StaticPlan, make_static_plan
from fenicsbary.methods.static.slopes import end_slopes
from fenicsbary.runtime.threads import ThreadPool

# A batch has up to so many values on its last level. Beyond that, no overhead is left to share and the cache overflows.
_VALUES = 2**17
# A batch of fewer values is mostly Python, which threads cannot run side by side.
_FEWEST_VALUES = 2**15
# On so many points the threads share each pair, and the memory holds only one at a time.
_LARGE = 2**19
# With growth, the mismatch that is left enters a gradient times 2/α. So a loss matches the masses this much better.
_TIGHTER = 10


class _Batch(NamedTuple):
    grids: list[Geometry]
    places: list[int]


def with_other_ends(plan: Plan, data: Data) -> Plan | None:
    """The plan for other densities on the same pixels, without reading anything again. None if it takes more."""
    if not isinstance(plan, StaticPlan) or not plan.discretised.again or not (found := plan.discretised.again(data)):
        return None
    return make_static_plan(plan.model, plan.discretised._replace(data=found[0], hierarchy=found[1]))


def can_join(plan: Plan) -> TypeGuard[StaticPlan]:
    """Whether it is on one rank, and the driver would iterate on it. Not so on a line, or between equal densities."""
    if not isinstance(plan, StaticPlan) or plan.data.points.comm.size > 1:
        return False
    source, target = plan.data.ends
    is_exact = len(plan.transport.hierarchy.axes) == 1 and not plan.transport.alpha
    return not is_exact and not (abs(source - target) <= 1e-6 * target).all()


def solve_together(
    plans: Sequence[StaticPlan], pool: ThreadPool, is_loss: bool, slopes: Sequence[int]
) -> list[Outcome]:
    """Outcomes have the slopes of these ends: 0 for the source and 1 for the target. A loss's have no errors."""
    groups: dict[object, list[int]] = {}
    for place, plan in enumerate(plans):
        domain = plan.data.points.domain
        groups.setdefault((domain.box or id(domain), plan.transport.hierarchy.identity), []).append(place)
    batches: list[_Batch] = []
    for places in groups.values():
        grids = plans[places[0]].transport.hierarchy.levels(1, pool)
        values = len(places) * grids[-1].size
        count = max(min(pool.size, values // _FEWEST_VALUES), ceil(values / _VALUES))
        count = ceil(count / pool.size) * pool.size if count > pool.size else count
        batches += [_Batch(grids, own.tolist()) for own in np.array_split(places, min(count, len(places)))]
    batches.sort(key=lambda batch: -batch.grids[-1].size * len(batch.places))
    outcomes, lock = dict[int, Outcome](), Lock()

    def solve(batch: _Batch, pool: ThreadPool) -> None:
        own, grids = [plans[place] for place in batch.places], [grid.with_pool(pool) for grid in batch.grids]
        outcomes.update({batch.places[k]: outcome for k, outcome in _solve(own, grids, is_loss, slopes, lock)})

    may_share = len(batches) > 1 and MPI.Query_thread() == MPI.THREAD_MULTIPLE
    while batches and (batches[0].grids[-1].size >= _LARGE or not may_share):
        solve(batches.pop(0), pool)
    pool.deal(lambda batch: solve(batch, ThreadPool()), batches)
    return [outcomes[place] for place in range(len(plans))]


def _solve(
    plans: Sequence[StaticPlan], grids: Sequence[Geometry], is_loss: bool, slopes: Sequence[int], lock: Lock
) -> Iterator[tuple[int, Outcome]]:
    """The `lock` is held for all that is collective, since one communicator serves one thread at a time."""
    first, grid = plans[0].transport, grids[-1]
    with lock:
        ends = np.stack([plan.transport.hierarchy.masses(plan.data.ends, grid) for plan in plans], axis=1)
    if first.alpha:
        ends *= np.array([grid.per_field(plan.transport.masses) for plan in plans]).swapaxes(0, 1)
    levels = make_levels(grids, ends[0], ends[1], np.ones(len(plans)), 1.0, first.alpha)
    goals, is_tightened = first.goals, is_loss and first.alpha and plans[0].config.solver.tolerance is None
    last = replace(goals, mismatch=goals.mismatch / _TIGHTER) if is_tightened else goals
    for fields, dual, point, endings in lockstep.solve([replace(d, is_batch=True) for d in levels], last, goals.coarse):
        values, on_grid = dual.value(point).tolist(), end_slopes(dual, point, slopes) if slopes else {}
        found = {end: first.hierarchy.values_at_points(stack, grid) for end, stack in on_grid.items()}
        for k, (field, (status, state, coarser)) in enumerate(zip(fields.tolist(), endings)):
            plan, error = plans[field], np.nan
            objective = max(plan.transport.total * dual.march.unit * values[k], 0.0)
            if is_tightened and state.point.mismatch <= goals.mismatch:
                status = "converged"
            if not is_loss:
                time = step_error(own := lockstep.alone(dual, k), state.point)
                with lock:
                    errors = plan.transport.hierarchy.distance_errors(own, state, coarser, time)
                    error = plan.with_losses(errors, objective).total
            at_ends = np.zeros((2, *plan.data.points.shape)) if slopes else None
            for end, stack in found.items():
                at_ends[end] = stack[k].reshape(plan.data.points.shape)  # type: ignore[index]
            yield field, Outcome(objective, (2 * objective) ** 0.5, status, error, at_ends)
