"""From a config to a result: read, plan, solve, report. The command line and the Python API both go this way."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any

from mpi4py import MPI

from fenicsbary import __version__
from fenicsbary.densities.survey import survey
from fenicsbary.errors import AccuracyWarning, ConvergenceWarning, warn
from fenicsbary.methods.choice import make_plan
from fenicsbary.methods.protocols import UNRESOLVED, Observer, Plan, Restart, Solution, aim
from fenicsbary.problem.config import Config
from fenicsbary.results.folder import require_inputs_safe
from fenicsbary.results.result import Result
from fenicsbary.results.solved import Solved
from fenicsbary.results.summary import summarise
from fenicsbary.results.toml import input_files

log = logging.getLogger("fenicsbary")


@dataclass(frozen=True, eq=False)
class Case:
    """A problem that has been read and checked, and is ready to solve."""

    plan: Plan
    seconds: float  # spent on making it

    @property
    def config(self) -> Config:
        return self.plan.config


def prepare(
    config: Config, comm: MPI.Intracomm, chosen: Mapping[str, Any] | None = None, needs_iterations: bool = False
) -> Case:
    """Collective. Whatever is wrong with the input is raised here. `chosen` holds a checkpoint's method and grid."""
    start = perf_counter()
    if config.output.directory is not None:
        require_inputs_safe(config.output.directory, input_files(config), comm)
    return Case(make_plan(survey(config, comm), chosen or {}, needs_iterations), perf_counter() - start)


def run(
    case: Case,
    observer: Observer | None = None,
    resume: Restart | None = None,
    initial: Solution | None = None,
    plots: bool = False,
    warns_of_shortfall: bool = False,
) -> Result:
    """Collective. Writes nothing. `plots` is whether the result, when it is saved, also draws."""
    start = perf_counter()
    solution = case.plan.solve(observer, resume, initial)
    if warns_of_shortfall:
        _report_shortfall(solution)
    _report_errors(solution)
    summary = summarise(solution, case.seconds + perf_counter() - start, __version__)
    return Result(summary, tuple(solution.history), Solved(solution.plan.config, solution, solution.plan.inputs, plots))


def _report_shortfall(solution: Solution) -> None:
    """It comes before the warning of the error, so that it is the one raised where warnings are errors."""
    config = solution.plan.config
    if solution.status in ("max_iterations", "stalled") and (tolerance := config.solver.tolerance) != 0:
        goal = f"tolerance {tolerance:g}" if tolerance else f"accuracy {aim(config):g}"
        cure = f"Raise max_iterations, say to {4 * config.solver.max_iterations}; initial= carries on from this result."
        if solution.status == "stalled":
            cure = f"It has stalled. {solution.cure()}"
        warn(f"not converged in {len(solution.history)} iterations, at {goal}.\n  {cure}", ConvergenceWarning)


def _report_errors(solution: Solution) -> None:
    errors, config = solution.errors, solution.plan.config
    if solution.status == "interrupted" or errors.total <= min(aim(config), UNRESOLVED):
        return
    part = max(errors._fields, key=errors._asdict().__getitem__)
    cause = "the iteration" if part == "iteration" else f"too few {part} points"
    message = f"the error is about {errors.total:.1%} where {aim(config):.1%} was aimed at, mostly from {cause}."
    # A fixed count asks for no accuracy, unless one is set as well.
    if config.solver.accuracy or (errors.total > UNRESOLVED and config.solver.tolerance != 0):
        warn(f"{message}\n  {solution.cure()}", AccuracyWarning)
    else:
        log.info(f"{message}\n  {solution.cure()}")
