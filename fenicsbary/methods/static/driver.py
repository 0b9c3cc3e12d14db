"""A run: ascent on each level in turn, and for a barycenter the debiasing steps on the last. All is collective."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.protocols import Record, Status
from fenicsbary.methods.static.ascent import Ascent, ascend
from fenicsbary.methods.static.debias import Balance, debias, first_balance, log_kernel_sum, scaling
from fenicsbary.methods.static.dual import Dual
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.stencils import interpolated, pooled
from fenicsbary.methods.static.pixels.transform import Measure, soft
from fenicsbary.methods.static.run_state import StaticState

# A coarse level only finds the start of the next.
_COARSE_ITERATIONS = 300
# An earlier result is a better start than the coarse levels if its pushed inputs agree this well.
_NEAR = 0.1


@dataclass(frozen=True)
class Goals:
    mismatch: float  # the L1 norm to which the pushed inputs must agree
    error: float  # what further iterations may change
    max_iterations: int
    is_fixed: bool = False  # it runs them all


@dataclass(frozen=True, eq=False)
class DualLevel:
    dual: Dual
    total: float  # the objective over the weighted mean of the costs per unit of mass

    @property
    def grid(self) -> PixelGrid:
        return self.dual.grid

    @cached_property
    def scalings(self) -> list[tuple[Array, Array]]:
        """Of the inputs, and of the targets. A distance can be far less than what they take off it."""
        dual = self.dual
        return [scaling(dual.inputs, 5), scaling(dual.targets, 5)] if dual.targets else [scaling(dual.inputs, 3)]

    @cached_property
    def offsets(self) -> Array:
        """What turns each input's part of the dual into its Sinkhorn divergence."""
        halves = sum(half for _, half in self.scalings)
        return np.asarray(halves - self.grid.dots(ends.masses, ends.logs) if (ends := self.dual.targets) else halves)

    def objective(self, state: Ascent | Balance) -> float:
        if isinstance(state, Ascent) and not self.dual.targets:  # Still blurred, as if it were as smooth as the inputs.
            value = state.point.value + log_kernel_sum(self.grid)
        else:
            value = (state.value if isinstance(state, Balance) else state.point.value) + self.dual.weigh(self.offsets)
        return max(self.total * self.grid.unit * value, 0.0)

    def start(self, potentials: Array) -> Ascent:
        """From smooth potentials: φ(1)/ε."""
        if self.dual.targets:
            return Ascent(self.dual.evaluate(potentials + self.scalings[1][0]))
        return Ascent(self.dual.evaluate(potentials - self.dual.mean(potentials)))

    def smooth(self, state: Ascent | Balance) -> Array:
        """The inverse of `start`, which fills in the targets' vacuum."""
        assert isinstance(state, Ascent)
        inputs, grid = self.dual.inputs, self.grid
        if not self.dual.targets:
            return state.point.potentials
        return soft(self.scalings[1][0], grid) - soft(
            inputs.over(soft(state.point.potentials, grid, inputs.spans)), grid
        )


def make_levels(
    grids: Sequence[PixelGrid], inputs: Array, targets: Array | None, weights: Array, total: float
) -> list[DualLevel]:
    """From the masses on the last grid."""
    levels: list[DualLevel] = []
    for grid in reversed(grids):
        if levels:
            inputs = pooled(inputs, levels[0].grid, grid)
            targets = None if targets is None else pooled(targets, levels[0].grid, grid)
        dual = Dual(Measure(grid, inputs), None if targets is None else Measure(grid, targets), weights)
        levels.insert(0, DualLevel(dual, total))
    return levels


def first_state(levels: Sequence[DualLevel], potentials: Array | None = None) -> StaticState:
    """From rest, unless `potentials` on the last level are near the answer."""
    if potentials is not None and (state := levels[-1].start(potentials)).point.mismatch < _NEAR:
        return StaticState(len(levels) - 1, levels[-1].grid, state)
    return StaticState(0, levels[0].grid, levels[0].start(np.zeros(levels[0].dual.inputs.masses.shape)))


# Gets the position, what the rule watches and its goal. True stops the run.
Stop = Callable[[StaticState, float, float], bool]


class Ending(NamedTuple):
    status: Status
    seconds: float  # on the last level


def solve(levels: Sequence[DualLevel], now: StaticState, rule: Goals, stop: Stop) -> Ending:
    """Moves `now` on to the last level, also if it is stopped before."""
    coarse, is_stopped = Goals(max(rule.mismatch, 0.002), 2 * rule.error, _COARSE_ITERATIONS), False
    for level, finer in zip(levels[now.level :], levels[now.level + 1 :]):
        is_stopped = is_stopped or _iterate(level, now, coarse, stop, False) == "interrupted"
        level.dual.release()
        now.coarser = level.objective(now.state)
        now.state = finer.start(interpolated(level.smooth(now.state), level.grid, finer.grid))
        now.level, now.grid, now.history = now.level + 1, finer.grid, []
    began = time.perf_counter()
    status = "interrupted" if is_stopped else _iterate(levels[-1], now, rule, stop, not levels[-1].dual.targets)
    levels[-1].dual.release()
    return Ending(status, time.perf_counter() - began)


def _iterate(level: DualLevel, now: StaticState, rule: Goals, stop: Stop, debiases: bool) -> Status:
    dual, history = level.dual, now.history
    while not (is_met := _is_met(now, rule, debiases)) and len(history) < rule.max_iterations:
        old = now.state
        if isinstance(old, Ascent) and debiases and _has_ascended(now, rule):
            dual.release()
            old = now.state = first_balance(dual, old.point)
        if _is_stuck(now) and not rule.is_fixed:
            break
        if isinstance(old, Balance):
            new = now.state = debias(dual, old)
            record = level.objective(new), new.mismatch, new.error, new.change
        else:
            step = now.state = ascend(dual, old) if old.gain else old
            change = 0.0 if dual.targets else float(dual.grid.sums(np.abs(step.point.ends - old.point.ends))[0])
            record = level.objective(step), step.point.mismatch, rise_left(level, step), change
        history.append(Record(len(history) + 1, *record))
        del old
        if stop(now, *_watched(now, rule)):
            return "converged" if _is_met(now, rule, debiases) else "interrupted"
    if is_met and history[-1].constraint_residual <= rule.mismatch:
        return "converged"
    return "max_iterations" if len(history) >= rule.max_iterations and not is_met else "stalled"


def rise_left(level: DualLevel, state: Ascent) -> float:
    """The share that the root of the objective has yet to rise: as much as the last two steps gave."""
    least = 1e-3 if level.dual.targets else 1.0  # A barycenter's is off by as much until it is debiased.
    objective = max(level.objective(state) / (level.total * level.grid.unit), least)
    return sum(pair.curvature for pair in state.pairs[-2:]) / 4 / objective


def _has_ascended(now: StaticState, rule: Goals) -> bool:
    state = now.state
    assert isinstance(state, Ascent)
    is_enough = rule.is_fixed and 2 * len(now.history) >= rule.max_iterations
    # Twice as close costs a step or two on smooth inputs, where it pays. On others the debiasing steps do it for less.
    goal = rule.mismatch / (2 if len(now.history) < 3 else 1)
    return state.point.mismatch <= goal or _is_stuck(now) or is_enough


def _is_stuck(now: StaticState) -> bool:
    """Whether there is no way up, or a hundred iterations have not gained a tenth."""
    state, history = now.state, now.history
    if isinstance(state, Balance):
        errors = [record.optimality_residual for record in history[len(history) - state.steps :]]
    elif state.gain == 0:
        return bool(history)
    else:
        errors = [record.constraint_residual for record in history]
    return len(errors) >= 200 and min(errors[-100:]) > 0.9 * min(errors[:-100])


def _is_met(now: StaticState, rule: Goals, debiases: bool) -> bool:
    if rule.is_fixed or not now.history:
        return False
    if isinstance(now.state, Balance):
        return now.state.steps >= 3 and now.state.error <= rule.error
    last = now.history[-1]
    is_settled = last.optimality_residual <= rule.error or now.state.gain == 0
    return not debiases and last.constraint_residual <= rule.mismatch and is_settled


def _watched(now: StaticState, rule: Goals) -> tuple[float, float]:
    last = now.history[-1]
    if isinstance(now.state, Balance) or last.constraint_residual <= rule.mismatch:
        return last.optimality_residual, 0 if rule.is_fixed else rule.error
    return last.constraint_residual, 0 if rule.is_fixed else rule.mismatch
