"""A run: PDHG on each stage in turn, from the coarsest to the finest. All functions are collective."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

from fenicsbary.problem.model import Array
from fenicsbary.solution import Errors, Record, Status
from fenicsbary.solver.descent import Sums
from fenicsbary.solver.estimates import estimate
from fenicsbary.solver.focus import Focus, refocused
from fenicsbary.solver.iteration import Iteration, iteration
from fenicsbary.solver.position import Position
from fenicsbary.solver.scheme import Scheme, Stage
from fenicsbary.solver.start import from_coarser
from fenicsbary.solver.stopping import FIRST_ESTIMATE
from fenicsbary.solver.trail import extended, is_mark
from fenicsbary.spacetime.state import State
from fenicsbary.team import Team, threads

Stop = Callable[[Position], bool]


class Outcome(NamedTuple):
    state: State  # u⁺ and ϱ⁺
    status: Status
    history: tuple[Record, ...]
    last: Record
    sums: Sums
    errors: Errors | None  # of the last stage alone
    seconds: float


def solve(scheme: Scheme, stages: Sequence[Stage], position: Position, stop: Stop) -> Outcome:
    with threads(scheme.data.points.comm) as team:
        end = _run(scheme, stages[position.stage], position, team, stop)
        for number, stage in list(enumerate(stages))[position.stage + 1 :]:
            position = Position(
                number, Focus(stage.data, from_coarser(end.state, scheme, stage)), action(end.sums, scheme)
            )
            # What an interrupted run has so far is only carried up to the finest level.
            end = _run(scheme, stage, position, team, None if end.status == "interrupted" else stop)
        return end._replace(last=scheme.method.verdict(scheme, end.state, action(end.sums, scheme), end.last, team))


def iterate(step: Iteration, scheme: Scheme, stage: Stage, now: Position) -> Iterator[Sums]:
    """Until the rule ends the stage, or the focus moves."""
    steps, rule, history, focus = step.steps, stage.rule, now.history, now.focus
    gain = reduce(steps.next_gain, history, steps.first_gain)
    while now.focus is focus and not _is_over(stage, now):
        count, theta = len(history) + 1, 1.0 if rule.may_end_next(now) else steps.theta
        before = focus.state.varrho.copy() if stage.is_last and is_mark(count) else None
        last, sums = step(count, theta, gain)
        history.append(last)
        now.is_prox, gain = theta == 1, steps.next_gain(gain, last)
        if before is not None:
            varrho = _answer(scheme, focus, (before + (focus.state.varrho - before) / theta).clip(0))  # ϱ⁺
            if count >= FIRST_ESTIMATE or scheme.resting.any():
                now.errors = estimate(scheme, now, varrho, sums)
            now.trail = extended(now.trail, count, varrho)
        if count >= 32 and count.bit_count() == 1 and not rule.may_end_next(now):
            now.focus = refocused(scheme.model, stage, focus)
        yield sums


def action(sums: Sums, scheme: Scheme) -> float:
    """The cost of a unit of mass that has to move."""
    moving = scheme.model.weights[~scheme.resting].sum() / scheme.model.weights.sum() if scheme.resting.any() else 1
    return max(2 * (sums.transport + sums.reaction) / sums.mass / (moving or 1), 1e-4 * scheme.travel**2)


def _answer(scheme: Scheme, focus: Focus, varrho: Array) -> Array:
    whole = focus.spread(varrho, (focus.background or focus.state).varrho)
    return whole if scheme.model.is_distance else scheme.sieve(whole)


def _is_over(stage: Stage, now: Position) -> bool:
    return stage.rule.is_met(now) or len(now.history) >= stage.rule.max_iterations


def _closing(step: Iteration, now: Position, sums: Sums | None) -> tuple[Record, Sums]:
    """Leave the state at a prox. Without `sums`, they come from the state alone, which is all that a position holds."""
    if not now.is_prox:
        return step(len(now.history), 1.0)
    return now.history[-1], sums or step(len(now.history), 0.0)[1]


def _run(scheme: Scheme, stage: Stage, now: Position, team: Team, stop: Stop | None) -> Outcome:
    history, sums, stopped, seconds = now.history, None, stop is None, 0.0
    if not (history and (stage.tails or stage.has_relief)):
        now.focus = refocused(scheme.model, stage, now.focus)
    while True:
        focus = now.focus
        with iteration(scheme, focus.data, focus.state, now.action, team, focus.relief) as step:
            began = time.perf_counter()
            for sums in () if stopped else iterate(step, scheme, stage, now):  # noqa: B007
                if stopped := bool(stop and stop(now)):
                    break
            seconds += time.perf_counter() - began
            if now.focus is focus:
                last, sums = _closing(step, now, sums if stage.is_last else None)
                break
        del step  # Or its factors would be held while the next are made.
    is_met = stage.is_last and stage.rule.is_met(now)
    status: Status = "converged" if is_met else "interrupted" if stopped else "max_iterations"
    errors = estimate(scheme, now, _answer(scheme, focus, focus.state.varrho), sums) if stage.is_last else None
    return Outcome(focus.whole(), status, tuple(history), last, sums, errors, seconds)
