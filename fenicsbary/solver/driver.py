"""PDHG, from the coarsest level to the finest."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fenicsbary.errors import InputError
from fenicsbary.solver import start
from fenicsbary.solver.descent import Descent, Sums
from fenicsbary.solver.plan import Plan
from fenicsbary.solver.potential.choice import potential_solver
from fenicsbary.solver.potential.modes import PotentialSolver
from fenicsbary.solver.records import Observer, Progress, Record, Restart
from fenicsbary.solver.solution import Solution, Status
from fenicsbary.solver.stages import Stage, stages
from fenicsbary.solver.steps import Steps, paper_steps, scaled_steps
from fenicsbary.solver.stopping import record
from fenicsbary.solver.team import Team, threads
from fenicsbary.spacetime.state import State, zero_state


@dataclass(frozen=True)
class Iteration:
    potential: PotentialSolver
    descent: Descent
    steps: Steps

    def __call__(self, theta: float) -> Sums:
        """δφ = A⁻¹r; then u⁺ = prox(u + σD(φ + 2δφ)); then all move θ times as far, and r is that of the new state."""
        self.potential.solve(*self.descent.rows)
        return self.descent(theta)


def solve(
    plan: Plan, observer: Observer | None = None, resume: Restart | None = None, initial: Solution | None = None
) -> Solution:
    """Collective."""
    model, ladder = plan.model, stages(plan)
    first, action, history = 0, plan.travel**2, list[Record]()
    if resume:
        first, action, history = int(resume.scalars["stage"]), resume.scalars["action"], list(resume.history)
    elif initial:
        first, action = len(ladder) - 1, measured_action(initial.sums, plan.travel)
    coarser, stopped = None, False

    with threads(plan.data.points.comm) as team:
        for number, stage in enumerate(ladder[first:], first):
            state = zero_state(stage.spacetime, len(model.reactions))
            if coarser:
                start.start_from_coarser(state, coarser)
                history = []
            elif resume:
                start.start_from_checkpoint(state, resume)
            elif initial:
                start.start_from_result(state, initial.state)
            else:
                start.start_at_rest(state, model, stage.data)
            coarser = state

            steps = paper_steps(model) if plan.solver.method == "paper" else scaled_steps(model, stage.data, action)
            with iteration(plan, stage, state, steps, team) as step:
                began, sums = time.perf_counter(), None
                for sums in () if stopped else _iterate(step, stage, plan, history):  # noqa: B007
                    snapshot = _Snapshot({"stage": number, "action": action}, history, state)
                    domain, error = stage.data.points.domain, stage.rule.error(history[-1])
                    if observer and observer(
                        Progress(number + 1, len(ladder), history, error, snapshot, domain.cell_ids, domain.cell_count)
                    ):
                        stopped = True
                        break
                if stopped or sums is None:
                    sums = step(1.0)
                seconds = time.perf_counter() - began
            del step
            action = measured_action(sums, plan.travel)

        last = measured = record(len(history), sums, model, steps)
        if plan.solver.method == "paper":
            measured = _true_residuals(plan, stage, state, action, team)
    status: Status = "converged" if stage.rule.is_met(history) else "interrupted" if stopped else "max_iterations"
    return Solution(plan, state, status, tuple(history), sums, last.objective, measured[2:4], seconds)


def _iterate(step: Iteration, stage: Stage, plan: Plan, history: list[Record]) -> Iterator[Sums]:
    rule = stage.rule
    while not rule.is_met(history) and len(history) < rule.max_iterations:
        # The answer is u⁺, never the relaxed state, which may be negative.
        sums = step(1.0 if rule.may_end_next(history) else step.steps.theta)
        if not all(map(math.isfinite, sums)):
            raise InputError(
                f"the iteration broke down at step {len(history) + 1}: its values are no longer finite.\n"
                "  Check that each mobility and potential is defined for all rho ≥ 0, and that no number is extreme."
            )
        history.append(record(len(history) + 1, sums, plan.model, step.steps))
        yield sums


@contextmanager
def iteration(plan: Plan, stage: Stage, state: State, steps: Steps, team: Team) -> Iterator[Iteration]:
    team = team.for_size(state.flow.transport.size)
    with ExitStack() as stack:
        potential = potential_solver(plan.solver, plan.model, stage.data, state, steps, team, stack)
        yield Iteration(potential, Descent(plan.model, stage.data, plan.bounds, state, steps, team), steps)


def _true_residuals(plan: Plan, stage: Stage, state: State, action: float, team: Team) -> Record:
    """The residuals as the fast method would measure them. With θ = 0 the state stays as it is."""
    solver = "tensor" if stage.data.points.domain.box else "gamg"
    plan = replace(plan, solver=replace(plan.solver, method="fast", linear_solver=solver, petsc_options={}))
    with iteration(plan, stage, state, scaled_steps(plan.model, stage.data, action), team) as step:
        return record(0, step(0.0), plan.model, step.steps)


@dataclass(frozen=True)
class _Snapshot:
    scalars: Mapping[str, float]
    history: Sequence[Record]
    state: State

    def read(self, cell_ids: NDArray[np.int64]) -> Mapping[str, NDArray[np.float64]]:
        ours = self.state.spacetime.space.points.domain.cell_ids
        order = np.argsort(ours)
        return self.state.read(order[np.searchsorted(ours, cell_ids, sorter=order)])


def measured_action(sums: Sums, travel: float) -> float:
    return max(2 * (sums.transport + sums.reaction) / sums.mass, 1e-4 * travel**2)
