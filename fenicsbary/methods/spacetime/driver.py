"""A run: PDHG on each stage in turn, from the coarsest to the finest. All functions are collective."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

from fenicsbary.arrays import Array
from fenicsbary.methods.protocols import Errors, Record, Status
from fenicsbary.methods.spacetime.adaptivity.active_set import ActiveSet, adapted
from fenicsbary.methods.spacetime.adaptivity.indicators import estimate
from fenicsbary.methods.spacetime.adaptivity.iterate_history import extended, is_sampled
from fenicsbary.methods.spacetime.descent import Sums
from fenicsbary.methods.spacetime.iteration import Iteration, iteration
from fenicsbary.methods.spacetime.run_state import RunState
from fenicsbary.methods.spacetime.scheme import Scheme, Stage
from fenicsbary.methods.spacetime.start import from_coarser
from fenicsbary.methods.spacetime.state import State
from fenicsbary.methods.spacetime.stopping import FIRST_ESTIMATE
from fenicsbary.runtime.threads import ThreadPool, threads

Stop = Callable[[RunState], bool]


class Outcome(NamedTuple):
    state: State  # u⁺ and ϱ⁺
    status: Status
    history: tuple[Record, ...]
    last: Record  # the objective and the residuals to report
    sums: Sums
    errors: Errors | None  # only the last stage estimates them
    seconds: float


def solve(scheme: Scheme, stages: Sequence[Stage], now: RunState, stop: Stop) -> Outcome:
    """From `now` to the end of the last stage. `stop` is asked after each iteration, and True interrupts the run."""
    with threads(scheme.data.points.comm) as pool:
        end = _run(scheme, stages[now.stage], now, pool, stop)
        for number, stage in list(enumerate(stages))[now.stage + 1 :]:
            now = RunState(
                number, ActiveSet(stage.data, from_coarser(end.state, scheme, stage)), action(end.sums, scheme)
            )
            # An interrupted run iterates no more, but its state is still carried up to the finest level.
            end = _run(scheme, stage, now, pool, None if end.status == "interrupted" else stop)
        return end._replace(
            last=scheme.method.final_record(scheme, end.state, action(end.sums, scheme), end.last, pool)
        )


def iterate(step: Iteration, scheme: Scheme, stage: Stage, now: RunState) -> Iterator[Sums]:
    """Iterate until the rule ends the stage, or until the active set changes and the solvers have to be made anew."""
    steps, rule, history, active = step.steps, stage.rule, now.history, now.active
    # The gain on the step sizes follows from the history alone, so a resumed run takes the same steps.
    gain = reduce(steps.next_gain, history, steps.first_gain)
    while now.active is active and not _is_over(stage, now):
        count, theta = len(history) + 1, 1.0 if rule.may_end_next(now) else steps.theta
        before = active.state.varrho.copy() if stage.is_last and is_sampled(count) else None
        last, sums = step(count, theta, gain)
        history.append(last)
        now.is_prox, gain = theta == 1, steps.next_gain(gain, last)
        if before is not None:
            # Errors are those of ϱ⁺, the result of the prox, so the relaxation is undone.
            varrho = _answer(scheme, active, (before + (active.state.varrho - before) / theta).clip(0))
            if count >= FIRST_ESTIMATE or scheme.resting.any():
                now.errors = estimate(scheme, now, varrho, sums)
            now.iterates = extended(now.iterates, count, varrho)
        # The active set and its step scales are reviewed at each doubling of the count.
        if count >= 32 and count.bit_count() == 1 and not rule.may_end_next(now):
            now.active = adapted(scheme.model, stage, active)
        yield sums


def action(sums: Sums, scheme: Scheme) -> float:
    """Twice the cost of a unit of the mass that has to move. It sets the step sizes of the next stage."""
    moving = scheme.model.weights[~scheme.resting].sum() / scheme.model.weights.sum() if scheme.resting.any() else 1
    return max(2 * (sums.transport + sums.reaction) / sums.mass / (moving or 1), 1e-4 * scheme.travel**2)


def _answer(scheme: Scheme, active: ActiveSet, varrho: Array) -> Array:
    """ϱ as the user would get it: on the whole domain, and without the modes that the scheme cannot see."""
    whole = active.spread(varrho, (active.background or active.state).varrho)
    return whole if scheme.model.is_distance else scheme.mode_filter(whole)


def _is_over(stage: Stage, now: RunState) -> bool:
    return stage.rule.is_met(now) or len(now.history) >= stage.rule.max_iterations


def _closing(step: Iteration, now: RunState, sums: Sums | None) -> tuple[Record, Sums]:
    """End on an iteration without relaxation, and give its record and its integrals.

    Without `sums`, as after resuming from a checkpoint, a step with θ = 0 computes them and leaves the state as it is.
    """
    if not now.is_prox:
        return step(len(now.history), 1.0)
    return now.history[-1], sums or step(len(now.history), 0.0)[1]


def _run(scheme: Scheme, stage: Stage, now: RunState, pool: ThreadPool, stop: Stop | None) -> Outcome:
    """One stage. Without `stop` the run has been interrupted, and the stage is only closed."""
    history, sums, stopped, seconds = now.history, None, stop is None, 0.0
    if not (history and (stage.tails or stage.has_local_steps)):
        now.active = adapted(scheme.model, stage, now.active)
    while True:
        active = now.active
        with iteration(scheme, active.data, active.state, now.action, pool, active.step_scale) as step:
            began = time.perf_counter()
            for sums in () if stopped else iterate(step, scheme, stage, now):  # noqa: B007
                if stopped := bool(stop and stop(now)):
                    break
            seconds += time.perf_counter() - began
            if now.active is active:
                last, sums = _closing(step, now, sums if stage.is_last else None)
                break
        del step  # Otherwise its Cholesky factors would stay in memory while the next ones are made.
    is_met = stage.is_last and stage.rule.is_met(now)
    status: Status = "converged" if is_met else "interrupted" if stopped else "max_iterations"
    errors = estimate(scheme, now, _answer(scheme, active, active.state.varrho), sums) if stage.is_last else None
    return Outcome(active.whole(), status, tuple(history), last, sums, errors, seconds)
