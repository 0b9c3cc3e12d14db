"""A run: ascent on each level in turn, and for a barycenter the debiasing steps on the last. All is collective."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.protocols import Record, Status
from fenicsbary.methods.static.ascent import Ascent, ascend, rise_left
from fenicsbary.methods.static.debias import Balance
from fenicsbary.methods.static.dual import Dual, Point
from fenicsbary.methods.static.geometry import Geometry, Measure
from fenicsbary.methods.static.growth import GrowthDual, typical_scalings
from fenicsbary.methods.static.march import March, stiffness
from fenicsbary.methods.static.run_state import StaticState
from fenicsbary.methods.static.time_steps import moves

# A coarse level only finds the start of the next.
_COARSE_ITERATIONS = 300
PATIENCE = 100  # iterations, which must gain a tenth
# An earlier result is a better start than the coarse levels if its pushed inputs agree this well.
_NEAR = 0.1


@dataclass(frozen=True)
class Goals:
    mismatch: float  # the L1 norm to which the pushed inputs must agree
    error: float  # what further iterations may change
    step_error: float  # the share of the cost by which the steps of the march may be off
    max_iterations: int
    is_fixed: bool = False  # it runs them all

    @property
    def coarse(self) -> "Goals":
        """Those of the levels before the last."""
        return Goals(max(self.mismatch, 0.002), 2 * self.error, 0.0, _COARSE_ITERATIONS)


def make_levels(
    grids: Sequence[Geometry], inputs: Array, targets: Array | None, weights: Array, total: float, alpha: float
) -> list[Dual]:
    """From the masses on the last grid. Each level marches in its geometry's first guess of the steps."""
    levels: list[Dual] = []
    for grid in reversed(grids):
        if levels:
            inputs = levels[0].grid.pooled(inputs, grid)
            targets = None if targets is None else levels[0].grid.pooled(targets, grid)
        ends = Measure(grid, inputs), None if targets is None else Measure(grid, targets)
        typical = typical_scalings(*ends, weights) if alpha else None
        march = March(grid, grid.first_steps(stiffness(alpha, grid.variance)), alpha, typical)
        levels.insert(0, (GrowthDual if alpha else Dual)(march, *ends, weights, total))
    return levels


def first_state(levels: Sequence[Dual], goals: Goals, phi: Array | None = None) -> StaticState:
    """From rest, unless the potentials `phi` at t = 1 on the last level are near the answer."""
    if phi is not None:
        dual = levels[-1]
        point = dual.start(smooth := dual.from_phi(phi))
        if dual.march.steps > 1:
            dual = dual.in_steps(moves(dual, point).fewest_steps(dual.grid, goals.step_error))
            point = dual.start(smooth)
        if point.mismatch < _NEAR:
            return StaticState(len(levels) - 1, dual, Ascent(point))
    return StaticState(0, levels[0], Ascent(levels[0].at_rest()))


# Gets the state, what the stopping rule watches and its goal. True stops the run.
Stop = Callable[[StaticState, float, float], bool]


class Ending(NamedTuple):
    status: Status
    seconds: float  # on the last level


def solve(levels: Sequence[Dual], now: StaticState, goals: Goals, stop: Stop) -> Ending:
    """Moves `now` on to the last level, also if it is stopped before."""
    is_stopped = False
    for finer in levels[now.level + 1 :]:
        is_stopped = is_stopped or _iterate(now, goals.coarse, stop, False) == "interrupted"
        dual, state = now.dual, now.state
        assert isinstance(state, Ascent)
        dual.release()
        if finer.march.steps > 1:  # A first guess of one step is enough for any move.
            finer = finer.in_steps(next_steps(dual, state.point, now.level, finer.grid, goals))
        now.coarser = dual.objective(state.point)
        now.state = Ascent(finer.start(dual.grid.interpolated(dual.smooth(state.point), finer.grid)))
        now.level, now.dual, now.history = now.level + 1, finer, []
        del state
    began = time.perf_counter()
    status = "interrupted" if is_stopped else _iterate(now, goals, stop, not now.dual.targets)
    now.dual.release()
    return Ending(status, time.perf_counter() - began)


def next_steps(dual: Dual, point: Point, level: int, finer: Geometry, goals: Goals) -> int:
    """The steps to march in on the `finer` level, from the answer on this one."""
    steps = moves(dual, point).fewest_steps(finer, goals.step_error)
    # Mass beyond the reach of growth lies still only because the steps were many enough to show that reach.
    return max(steps, dual.march.steps) if dual.march.alpha and level else steps


def _iterate(now: StaticState, goals: Goals, stop: Stop, debiases: bool) -> Status:
    dual, history = now.dual, now.history
    while not (is_met := _is_met(now, goals, debiases)) and len(history) < goals.max_iterations:
        old = now.state
        if isinstance(old, Ascent) and debiases and _has_ascended(now, goals):
            dual.release()
            old = now.state = dual.first_balance(old.point)
        if _is_stuck(now) and not goals.is_fixed:
            break
        if isinstance(old, Balance):
            new = now.state = dual.debias(old)
            record = dual.objective(new), new.mismatch, new.error, new.change
        else:
            step = now.state = ascend(dual, old) if old.gain else old
            change = 0.0 if dual.targets else float(dual.grid.sums(np.abs(step.point.ends - old.point.ends))[0])
            record = dual.objective(step.point), step.point.mismatch, rise_left(dual, step), change
        history.append(Record(len(history) + 1, *record))
        del old
        if stop(now, *_watched(now, goals)):
            return "converged" if _is_met(now, goals, debiases) else "interrupted"
    if is_met and history[-1].constraint_residual <= goals.mismatch:
        return "converged"
    return "max_iterations" if len(history) >= goals.max_iterations and not is_met else "stalled"


def _has_ascended(now: StaticState, goals: Goals) -> bool:
    """Whether a barycenter is ready to be debiased."""
    state = now.state
    assert isinstance(state, Ascent)
    is_half_done = goals.is_fixed and 2 * len(now.history) >= goals.max_iterations
    # Smooth inputs get twice as close in a step or two, which pays. For others the debiasing steps do that for less.
    goal = goals.mismatch / (2 if len(now.history) < 3 else 1)
    return state.point.mismatch <= goal or _is_stuck(now) or is_half_done


def _is_stuck(now: StaticState) -> bool:
    """Whether there is no way up, or a hundred iterations have not gained a tenth."""
    state, history = now.state, now.history
    if isinstance(state, Balance):
        errors = [record.optimality_residual for record in history[len(history) - state.steps :]]
    elif state.gain == 0:
        return bool(history)
    else:
        errors = [record.constraint_residual for record in history]
    return len(errors) >= 2 * PATIENCE and min(errors[-PATIENCE:]) > 0.9 * min(errors[:-PATIENCE])


def _is_met(now: StaticState, goals: Goals, debiases: bool) -> bool:
    """The stopping rule. An ascent must match the masses and stop rising; debiasing must stop changing the answer."""
    if goals.is_fixed or not now.history:
        return False
    if isinstance(now.state, Balance):
        return now.state.steps >= 3 and now.state.error <= goals.error
    last = now.history[-1]
    is_settled = last.optimality_residual <= goals.error or now.state.gain == 0
    return not debiases and last.constraint_residual <= goals.mismatch and is_settled


def _watched(now: StaticState, goals: Goals) -> tuple[float, float]:
    last = now.history[-1]
    if isinstance(now.state, Balance) or last.constraint_residual <= goals.mismatch:
        return last.optimality_residual, 0 if goals.is_fixed else goals.error
    return last.constraint_residual, 0 if goals.is_fixed else goals.mismatch
