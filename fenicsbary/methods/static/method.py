"""From the inputs' masses to the answer: at once where that can be, and else by the driver. All is collective."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array, Indices
from fenicsbary.methods.protocols import Errors, Record
from fenicsbary.methods.static import driver
from fenicsbary.methods.static.ascent import Ascent
from fenicsbary.methods.static.debias import debias, first_balance
from fenicsbary.methods.static.driver import DualLevel, Ending, Goals, first_state, make_levels
from fenicsbary.methods.static.errors import barycenter_errors, distance_errors, line_errors
from fenicsbary.methods.static.line import quantiles
from fenicsbary.methods.static.paths import OnLine, OnPixels, Still, StraightPaths
from fenicsbary.methods.static.pixels.coupling import Coupling, Side, in_runs
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.levels import hierarchy
from fenicsbary.methods.static.pixels.stencils import pooled, subdivided
from fenicsbary.methods.static.pixels.transform import soft
from fenicsbary.methods.static.run_state import StaticState
from fenicsbary.methods.static.solution import Answer
from fenicsbary.runtime.threads import ThreadPool, threads

# An input with less than this share of the largest weight moves the barycenter by under a thousandth of a pixel.
_WEIGHTLESS = 1e-6
# Below this share the rule hardly sees an input, and its own path needs a solve of its own.
_LIGHT = 0.02


@dataclass(frozen=True, eq=False)
class Transport:
    """The problem in pixels. The box has lost its axes of one pixel."""

    pixels: PixelGrid
    finest: tuple[int, ...]  # the shape that it is solved on
    judged: tuple[int, ...]  # and that on which the data can tell two barycenters apart
    weights: Array  # they sum to 1
    total: float  # the objective over the weighted mean of the costs per unit of mass
    is_distance: bool
    has_samples: bool
    rule: Goals

    @property
    def heavy(self) -> Indices:
        """The inputs that the driver solves for."""
        return np.flatnonzero((self.weights > _WEIGHTLESS * self.weights.max()) | self.is_distance)


def unit_masses(pixels: PixelGrid, values: Array) -> Array:
    """Slabs from the ranks' runs (end, pixel). Single precision drops the last bits, which depend on the rank count."""
    masses = pixels.from_runs(values)
    masses = (masses / _per_field(pixels.sums(masses), masses)).astype(np.float32).astype(np.float64)
    masses /= _per_field(pixels.sums(masses), masses)
    return masses


def _per_field(numbers: Array, stack: Array) -> Array:
    return numbers.reshape(-1, *[1] * (stack.ndim - 1))


# Gets the position, the number of levels, what the rule watches, and its goal. True stops the run.
Report = Callable[[StaticState, int, float, float], bool]
# Gives the first position on these levels.
Begin = Callable[[Sequence[DualLevel]], StaticState]


def solve(transport: Transport, ends: Array, begin: Begin, report: Report) -> Answer:
    """For the masses `ends` of the inputs, and then of a distance's targets."""
    pixels, count = transport.pixels, len(transport.weights)
    if len(pixels.shape) == 1:
        return _on_line(transport, pixels.whole(ends))
    heavy = transport.heavy
    if _agree(pixels, ends[:count], ends[count:] if transport.is_distance else ends[heavy[:1]]):
        still = Still(pixels.to_runs(ends[:count]), len(pixels.shape))
        return _at_once(transport, np.zeros(count), still.masses[0], still, 0.0)
    with threads(pixels.comm) as pool:
        grids = hierarchy(transport.finest, pixels.lengths, count, pixels.comm, pool)
        # A distance is that of flat pixels, as on a line. Slopes change it little, but sharpen a barycenter.
        fine = (pooled if transport.is_distance else subdivided)(ends, pixels, grids[-1])
        if transport.is_distance:
            levels = make_levels(grids, fine[:count], fine[count:], transport.weights, transport.total)
            return _distance(transport, levels, begin, report)
        if _agree(pixels, ends[heavy], ends[heavy[:1]]):
            coupling, costs = _follow(grids, fine, fine[heavy[:1]], transport.rule)
            costs[heavy] = 0
            return _at_once(transport, costs, pixels.to_runs(ends[heavy[:1]])[0], OnPixels(coupling, pixels), 0.0)
        return _barycenter(transport, grids, fine, begin, report)


def _agree(pixels: PixelGrid, these: Array, those: Array) -> bool:
    rows = range(these.shape[1])  # one at a time, since the first that differs settles it
    is_same = all((abs(these[:, i] - those[:, i]) <= 1e-6 * those[:, i]).all() for i in rows)
    return bool(pixels.comm.allreduce(is_same, MPI.LAND))


def _at_once(transport: Transport, costs: Array, barycenter: Array, paths: StraightPaths, space: float) -> Answer:
    history = (Record(1, transport.total * float(transport.weights @ costs), 0.0, 0.0, 0.0),)
    end = None if transport.is_distance else barycenter
    return Answer("converged", history, 0.0, Errors(0.0, 0.0, space), costs, end, paths)


def _on_line(transport: Transport, ends: Array) -> Answer:
    """Exact for pixels that are flat. The error is what slopes in them would change."""
    pixels, weights = transport.pixels, transport.weights
    lines = quantiles(ends, weights, transport.is_distance)
    costs, barycenter = lines.costs(), lines.masses(1)[0]
    space = line_errors(lines, ends, weights, transport.is_distance, transport.judged[0]).space
    spacing = float(pixels.spacing[0])
    paths = OnLine(lines, spacing, pixels.comm)
    return _at_once(transport, spacing**2 * costs, in_runs(pixels.comm, barycenter, False), paths, space)


def _run(transport: Transport, levels: Sequence[DualLevel], begin: Begin, report: Report) -> tuple[StaticState, Ending]:
    run = begin(levels)
    return run, driver.solve(levels, run, transport.rule, lambda now, *goals: report(now, len(levels), *goals))


def _distance(transport: Transport, levels: Sequence[DualLevel], begin: Begin, report: Report) -> Answer:
    (run, (status, seconds)), level = _run(transport, levels, begin, report), levels[-1]
    state = run.state
    assert isinstance(state, Ascent)
    coupling, costs = _to_targets(level, state)
    if run.coarser == math.inf:  # It began on the last level.
        below = first_state(levels[:-1])
        driver.solve(levels[:-1], below, replace(transport.rule, is_fixed=False), lambda *_: False)
        run.coarser = levels[-2].objective(below.state)
    errors = distance_errors(level, state, run.coarser, transport.pixels)
    paths, last = OnPixels(coupling, transport.pixels), replace(run, state=replace(state, pairs=())).restart()
    return Answer(status, tuple(run.history), seconds, errors, costs, None, paths, last)


def _to_targets(level: DualLevel, state: Ascent) -> tuple[Coupling, Array]:
    grid, inputs, targets, u = level.grid, level.dual.inputs, level.dual.targets, state.point.potentials
    assert targets
    seen = soft(u, grid, inputs.spans)
    costs = grid.dots(targets.masses, u) - grid.dots(inputs.masses, seen) + level.offsets
    start, end = (
        Side(inputs.masses, level.scalings[0][0], inputs.over(seen)),
        Side(targets.masses, level.scalings[1][0], u),
    )
    return Coupling(replace(grid, pool=ThreadPool()), start, end), grid.unit * costs.clip(0)


def _follow(grids: Sequence[PixelGrid], inputs: Array, barycenter: Array, rule: Goals) -> tuple[Coupling, Array]:
    """The plans of inputs that have little say in the barycenter."""
    count = len(inputs)
    levels = make_levels(grids, inputs, barycenter.repeat(count, axis=0), np.full(count, 1 / count), 1.0)
    run = first_state(levels)
    driver.solve(levels, run, replace(rule, is_fixed=False), lambda *_: False)
    assert isinstance(run.state, Ascent)
    return _to_targets(levels[-1], run.state)


def _barycenter(transport: Transport, grids: Sequence[PixelGrid], fine: Array, begin: Begin, report: Report) -> Answer:
    pixels, grid, heavy = transport.pixels, grids[-1], transport.heavy
    light = np.flatnonzero(transport.weights < _LIGHT * transport.weights.max())
    weights = transport.weights[heavy] / transport.weights[heavy].sum()
    levels = make_levels(grids, fine[heavy] if len(heavy) < len(fine) else fine, None, weights, transport.total)
    run, (status, seconds) = _run(transport, levels, begin, report)
    level, state = levels[-1], run.state
    inputs, objective = level.dual.inputs, level.objective(state) / transport.total
    if isinstance(state, Ascent):
        # Stopped early. One step takes off the worst blur, and tells how much is left.
        run.state, state = replace(state, pairs=()), debias(level.dual, first_balance(level.dual, state.point))
    barycenter, u = state.barycenter.masses / grid.sums(state.barycenter.masses), state.potentials
    seen = soft(u, grid, inputs.spans)
    costs = grid.unit * (grid.dots(barycenter, u) - grid.dots(inputs.masses, seen) + level.offsets)
    costs += objective - weights @ costs  # the barycenter's own terms, which are the same for all
    sides = Side(inputs.masses, level.scalings[0][0], inputs.over(seen)), Side(barycenter, state.scaling, u)
    coupling = Coupling(replace(grid, pool=ThreadPool()), *sides)
    del levels, level, inputs

    errors = barycenter_errors(coupling, state, weights, pixels, transport.judged)
    if len(light):
        followers, their_costs = _follow(grids, fine[light], barycenter, transport.rule)
        order = np.empty(len(fine), dtype=int)
        order[heavy], order[light] = np.arange(len(heavy)), len(heavy) + np.arange(len(light))
        start = Side(*(np.concatenate(pair)[order] for pair in zip(coupling.start, followers.start, strict=True)))
        end = coupling.end._replace(potentials=np.concatenate([u, followers.end.potentials])[order])
        coupling, costs = Coupling(coupling.grid, start, end), np.r_[costs, their_costs][order]
    masses = pixels.to_runs(pooled(barycenter, grid, pixels))[0]
    paths, last = OnPixels(coupling, pixels), run.restart()
    return Answer(status, tuple(run.history), seconds, errors, costs.clip(0), masses, paths, last)
