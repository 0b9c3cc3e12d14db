"""From the inputs to the answer: at once where that can be, and else by the driver. All is collective."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array, Indices
from fenicsbary.densities.data import Data
from fenicsbary.methods.protocols import Errors, Record
from fenicsbary.methods.static import driver
from fenicsbary.methods.static.ascent import Ascent
from fenicsbary.methods.static.circle import exact
from fenicsbary.methods.static.debias import Balance
from fenicsbary.methods.static.driver import Goals, first_state, make_levels
from fenicsbary.methods.static.dual import Dual, Plans, Point
from fenicsbary.methods.static.geometry import Geometry
from fenicsbary.methods.static.hierarchy import Hierarchy, Paths
from fenicsbary.methods.static.line import Distribution
from fenicsbary.methods.static.paths import Joined, OnLine, Still
from fenicsbary.methods.static.pixels.coupling import in_runs
from fenicsbary.methods.static.pixels.errors import line_errors
from fenicsbary.methods.static.pixels.hierarchy import PixelHierarchy
from fenicsbary.methods.static.run_state import StaticState
from fenicsbary.methods.static.solution import Answer
from fenicsbary.methods.static.time_steps import moves
from fenicsbary.runtime.threads import threads

# An input with less than this share of the largest weight moves the barycenter by under a thousandth of a pixel.
_WEIGHTLESS = 1e-6
# Below this share the stopping rule hardly sees an input, and its own path needs a solve of its own.
_LIGHT = 0.02


@dataclass(frozen=True, eq=False)
class Transport:
    """The problem as it is solved, with masses near 1."""

    hierarchy: Hierarchy
    masses: Array  # of the inputs, and then of a distance's targets; all 1 without growth
    weights: Array  # they sum to 1
    total: float  # the objective over the weighted mean of the inputs' costs
    alpha: float  # of growth
    is_distance: bool
    goals: Goals

    @property
    def heavy(self) -> Indices:
        """The inputs that the driver solves for."""
        return np.flatnonzero((self.weights > _WEIGHTLESS * self.weights.max()) | self.is_distance)


# Gets the state, the number of levels, what the stopping rule watches, and its goal. True stops the run.
Report = Callable[[StaticState, int, float, float], bool]
# Gives the first state on these levels.
Begin = Callable[[Sequence[Dual]], StaticState]


def solve(transport: Transport, data: Data, begin: Begin, report: Report) -> Answer:
    hierarchy, count, heavy, ends = transport.hierarchy, len(transport.weights), transport.heavy, data.ends
    if isinstance(hierarchy, PixelHierarchy) and len(hierarchy.axes) == 1 and not transport.alpha:
        return _on_line(transport, hierarchy, hierarchy.pixels.whole(hierarchy.own_masses(ends)))

    def agree(these: Sequence[int] | Indices, those: Sequence[int] | Indices) -> bool:
        is_same = all((abs(ends[i] - ends[j]) <= 1e-6 * ends[j]).all() for i, j in zip(these, those) if i != j)
        return bool(data.points.comm.allreduce(is_same, MPI.LAND))

    def masses_of(end: int) -> Array:
        return np.asarray(
            ends[end] * data.points.weights * transport.masses[end] / data.points.integrate(ends[end])
        ).ravel()

    if agree(range(count), range(count, 2 * count) if transport.is_distance else heavy[[0] * count]):
        still = Still(np.array([masses_of(i) for i in range(count)]), len(hierarchy.axes))
        return _at_once(transport, np.zeros(count), still.masses[0], still, 0.0)
    with threads(data.points.comm) as pool:
        grids = hierarchy.levels(count, pool)
        fine = hierarchy.masses(ends, grids[-1])
        if transport.alpha:
            fine *= grids[-1].per_field(transport.masses)
        if transport.is_distance:
            problem = fine[:count], fine[count:], transport.weights, transport.total, transport.alpha
            return _distance(transport, make_levels(grids, *problem), begin, report)
        if agree(heavy, heavy[[0] * len(heavy)]):
            plans = _follow(transport, grids, fine, fine[heavy[:1]])
            plans.costs[heavy] = 0
            return _at_once(transport, plans.costs, masses_of(heavy[0]), hierarchy.paths(plans), 0.0)
        return _barycenter(transport, grids, fine, begin, report)


def _at_once(transport: Transport, costs: Array, barycenter: Array, paths: Paths, space: float) -> Answer:
    history = (Record(1, transport.total * float(transport.weights @ costs), 0.0, 0.0, 0.0),)
    end = None if transport.is_distance else barycenter
    return Answer("converged", history, 0.0, Errors(0.0, 0.0, space), costs.clip(0), end, paths)


def _on_line(transport: Transport, hierarchy: PixelHierarchy, ends: Array) -> Answer:
    """Exact for pixels that are flat."""
    pixels, weights = hierarchy.pixels, transport.weights
    lines = exact(list(map(Distribution.of, ends)), weights, transport.is_distance, pixels.size, pixels.periodic[0])
    spacing = float(pixels.spacing[0])
    space = line_errors(lines, ends, weights, transport.is_distance, hierarchy.judged[0]).space
    barycenter = in_runs(pixels.comm, lines.masses(1)[0])
    return _at_once(transport, spacing**2 * lines.costs(), barycenter, OnLine(lines, spacing, pixels.comm), space)


def _run(
    transport: Transport, levels: Sequence[Dual], begin: Begin, report: Report
) -> tuple[StaticState, driver.Ending]:
    run = begin(levels)
    return run, driver.solve(levels, run, transport.goals, lambda now, *goals: report(now, len(levels), *goals))


def _unwatched(transport: Transport, levels: Sequence[Dual]) -> tuple[Dual, Point]:
    """A distance that is solved on the side."""
    run = first_state(levels, goals := replace(transport.goals, is_fixed=False))
    driver.solve(levels, run, goals, lambda *_: False)
    assert isinstance(run.state, Ascent)
    return run.dual, run.state.point


def step_error(dual: Dual, state: Point | Balance) -> float:
    """The share of the cost by which the steps of the march may be off."""
    is_exact = dual.grid.first_steps(dual.march.stiffness) == 1 and not dual.march.alpha
    return 0.0 if is_exact else moves(dual, state).error(dual.grid, dual.march.steps)


def _distance(transport: Transport, levels: Sequence[Dual], begin: Begin, report: Report) -> Answer:
    run, (status, seconds) = _run(transport, levels, begin, report)
    dual, state = run.dual, run.state
    assert isinstance(state, Ascent)
    if run.coarser == math.inf:  # It began on the last level.
        coarse, point = _unwatched(transport, levels[:-1])
        run.coarser = coarse.objective(point)
    errors = transport.hierarchy.distance_errors(dual, state, run.coarser, step_error(dual, state.point))
    plans, last = dual.plans(state.point), replace(run, state=replace(state, pairs=())).restart()
    paths = transport.hierarchy.paths(plans)
    return Answer(status, tuple(run.history), seconds, errors, plans.costs.clip(0), None, paths, last)


def _follow(transport: Transport, grids: Sequence[Geometry], inputs: Array, barycenter: Array) -> Plans:
    """The plans of inputs that have little say in the barycenter: each is a distance to it."""
    count = len(inputs)
    levels = make_levels(
        grids, inputs, barycenter.repeat(count, axis=0), np.full(count, 1 / count), 1.0, transport.alpha
    )
    dual, point = _unwatched(transport, levels)
    return dual.plans(point)


def _barycenter(transport: Transport, grids: Sequence[Geometry], fine: Array, begin: Begin, report: Report) -> Answer:
    hierarchy, heavy = transport.hierarchy, transport.heavy
    weights = transport.weights[heavy] / transport.weights[heavy].sum()
    inputs = fine[heavy] if len(heavy) < len(fine) else fine
    levels = make_levels(grids, inputs, None, weights, transport.total, transport.alpha)
    run, (status, seconds) = _run(transport, levels, begin, report)
    dual, state = run.dual, run.state
    objective = dual.objective(state.point if isinstance(state, Ascent) else state) / transport.total
    if isinstance(state, Ascent):
        # It was stopped early. One step takes off the worst blur, and tells how much is left.
        run.state, state = replace(state, pairs=()), dual.debias(dual.first_balance(state.point))
    plans, time = dual.plans(state), step_error(dual, state)
    costs = plans.costs + objective - weights @ plans.costs  # the barycenter's own terms, which are the same for all
    last, history = run.restart(), tuple(run.history)
    del levels, dual, run

    paths = hierarchy.paths(plans)
    errors = hierarchy.barycenter_errors(plans, paths, state, weights, time)
    if len(light := np.flatnonzero(transport.weights < _LIGHT * transport.weights.max())):
        followers, order = _follow(transport, grids, fine[light], plans.end.masses), np.empty(len(fine), dtype=np.int64)
        order[heavy], order[light] = np.arange(len(heavy)), len(heavy) + np.arange(len(light))
        paths, costs = Joined((paths, hierarchy.paths(followers)), order), np.r_[costs, followers.costs][order]
    masses = hierarchy.masses_at_points(plans.end.masses, None, grids[-1])[0, 0]
    return Answer(status, history, seconds, errors, costs.clip(0), masses, paths, last)
