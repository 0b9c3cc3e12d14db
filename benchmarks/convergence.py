"""How soon a run comes within 1% of the discrete optimum, in ϱ (L1) and in J, and stays there."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fenicsbary.methods.protocols import Observer, Progress, Solution
from fenicsbary.methods.spacetime.plan import SpacetimePlan as Plan
from fenicsbary.pipeline import prepare
from fenicsbary.problem.config import Config


class Arrival(NamedTuple):
    iteration: float  # on the finest level; infinite if it never came
    seconds: float  # since the solve began


def plan_of(config: Config) -> Plan:
    """On its first grid, for good."""
    return replace(prepare(config, MPI.COMM_WORLD).plan, asked=None)


def fixed_count(plan: Plan, iterations: int, observer: Observer | None = None) -> Solution:
    settings = replace(plan.config.solver, tolerance=0, max_iterations=iterations)
    return replace(plan, scheme=replace(plan.scheme, settings=settings)).solve(observer)


def l1_error(plan: Plan, found: np.ndarray, exact: np.ndarray) -> float:
    return float(np.sum(plan.data.points.integrate(np.abs(found - exact))) / np.sum(plan.data.points.integrate(exact)))


def arrival(plan: Plan, optimum: Solution) -> Arrival:
    """Runs to the plan's own stopping rule, or, where the tolerance is 0, until it first arrives."""
    theta = plan.scheme.method.steps(plan.model, plan.data, 1.0).theta
    clock, since, before = -time.perf_counter(), (np.inf, np.inf), None

    def watch(progress: Progress) -> bool:
        nonlocal clock, since, before
        if progress.level == progress.levels:
            clock += time.perf_counter()
            # Only ϱ is wanted, and the clock is stopped while the rest is read.
            relaxed, last = progress.restart().read(progress.cell_ids)["varrho"], progress.history[-1]
            # Undo the relaxation, to get the ϱ⁺ that a stop here would report.
            varrho = relaxed if before is None else before + (relaxed - before) / theta
            error = max(l1_error(plan, varrho, optimum.state.varrho), abs(last.objective / optimum.objective - 1))
            since, before = min(since, (last.iteration, clock)) if error < 0.01 else (np.inf, np.inf), relaxed
            clock -= time.perf_counter()
        return not plan.config.solver.tolerance and since[0] < np.inf

    plan.solve(watch)
    return Arrival(*since)
