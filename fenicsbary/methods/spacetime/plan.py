"""The plan of a spacetime run: the grid to try, and its refinement until the accuracy is met."""

import logging
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fenicsbary.densities.data import Data
from fenicsbary.densities.inputs import Inputs
from fenicsbary.densities.survey import Survey
from fenicsbary.errors import AccuracyWarning, InputError, warn
from fenicsbary.methods.error_model import with_binning
from fenicsbary.methods.protocols import Errors, Observer, Progress, Restart, Solution
from fenicsbary.methods.spacetime import driver
from fenicsbary.methods.spacetime.adaptivity.iterate_history import is_sampled
from fenicsbary.methods.spacetime.adaptivity.refinement import Resolution, finer_grids
from fenicsbary.methods.spacetime.advice import cure
from fenicsbary.methods.spacetime.discretisation import discretise
from fenicsbary.methods.spacetime.initial import state_after
from fenicsbary.methods.spacetime.memory import BUDGET, size_of
from fenicsbary.methods.spacetime.run_state import RunState, first_state, restored
from fenicsbary.methods.spacetime.scheme import Method, Scheme
from fenicsbary.methods.spacetime.solution import SpacetimeSolution
from fenicsbary.methods.spacetime.stopping import FIRST_ESTIMATE
from fenicsbary.planning.initial import require_alike
from fenicsbary.planning.memory import bytes_available
from fenicsbary.problem.config import Config
from fenicsbary.problem.model import Model

log = logging.getLogger("fenicsbary")


@dataclass(frozen=True, eq=False)
class SpacetimePlan:
    config: Config
    inputs: Inputs
    scheme: Scheme
    memory: int
    defect: str | None  # a warning, if this grid does not resolve the obstacle
    asked: Survey | None  # the problem with the user's own settings alone; None if the grid cannot be refined
    coarser_error: float = math.inf  # the error in space and time of the grid that this one replaces

    @property
    def model(self) -> Model:
        return self.scheme.model

    @property
    def data(self) -> Data:
        return self.scheme.data

    @property
    def time_points(self) -> int:
        return self.scheme.time.point_count

    def describe(self) -> dict[str, str]:
        domain, solver, time, points = self.config.domain, self.config.solver, self.scheme.time, self.data.points
        counts = domain.cells or ()
        cells = " × ".join(map(str, counts)) if len(counts) > 1 else f"{points.domain.cell_count:,}"
        return {
            "space": f"{domain.type}, {cells} cells of degree {points.degree}: {points.count:,} points",
            "time": f"{time.cells} cells of degree {time.degree}: {time.point_count} points",
            "method": f"{solver.method}, with the {solver.linear_solver} solver",
        }

    def solve(
        self, observer: Observer | None = None, resume: Restart | None = None, initial: Solution | None = None
    ) -> SpacetimeSolution:
        """Solve, and start again on a finer grid whenever the errors call for one.

        Each attempt depends on its grid alone, so the saved config, which names the last grid, repeats the run.
        """
        plan = self._on_grid_of(initial) if initial and not resume else self
        while not isinstance(outcome := plan._attempt(observer, resume, initial), SpacetimeSolution):
            plan, resume = outcome, None
            rows = plan.describe()
            log.info(f"Refining to meet the accuracy. Space: {rows['space']}. Time: {rows['time']}.")
        return outcome

    def _attempt(
        self, observer: Observer | None, resume: Restart | None, initial: Solution | None
    ) -> "SpacetimeSolution | SpacetimePlan":
        """Solve on this grid. Returns the solution, or the plan of a finer grid as soon as the errors call for one."""
        scheme, finer, visited = self.scheme, None, 1.0
        passed_over: set[Resolution] = set()
        stages = scheme.method.stages(scheme)

        def stop(now: RunState) -> bool:
            nonlocal finer, visited
            domain, count = stages[now.stage].data.points.domain, len(now.history)
            standing = now.stage + 1, len(stages), now.history, *stages[now.stage].rule.progress(now)
            if observer and observer(Progress(self, *standing, now.restart, domain.cell_ids, domain.cell_count)):
                return True
            visited = now.active.data.points.domain.cell_count / domain.cell_count
            # The grid's error shows once the iteration's is well below it. Far too few time points show sooner.
            is_due = count >= 2 * FIRST_ESTIMATE and is_sampled(count)
            if is_due and (errors := now.errors) and (max(errors) > 2 * errors.iteration or errors.time > 0.2):
                finer = self._finer(errors, visited, passed_over)
            return finer is not None

        if resume:
            start = restored(scheme, stages, resume)
        else:
            start = state_after(initial, scheme, stages) if initial else first_state(scheme, stages)
        end = driver.solve(scheme, stages, start, stop)
        assert end.errors
        if finer is None and end.status == "converged":
            finer = self._finer(end.errors, visited, passed_over, is_last_chance=True)
        residuals = end.last.constraint_residual, end.last.optimality_residual
        errors = with_binning(end.errors, self, end.last.objective)
        found = end.state, end.status, end.history, end.sums, end.last.objective, residuals, errors
        advice = partial(cure, self.config, end.status, errors, scheme.loss)
        return finer or SpacetimeSolution(replace(self, asked=None), *found, advice, end.seconds, scheme.mode_filter)

    def _finer(
        self, errors: Errors, visited: float, passed_over: set[Resolution], is_last_chance: bool = False
    ) -> "SpacetimePlan | None":
        """The plan on the next grid, if the errors call for one. Which grid that is does not depend on the machine."""
        error = math.hypot(errors.time, errors.space)
        if not self.asked or error > 0.9 * self.coarser_error:  # Refining has stopped helping.
            return None
        method, comm, solver = self.scheme.method, self.asked.comm, self.asked.config.solver.linear_solver
        for grid in finer_grids(self.asked, Resolution.of(self.config), errors, self.scheme.accuracy, visited):
            size = size_of(grid.on(self.asked), self.model, grid.time_points, method.has_active_set, method.may_round)
            if grid in passed_over or method.footprint.bytes_needed(replace(size, ranks=1), solver) > BUDGET:
                continue
            if (needed := method.footprint.bytes_needed(size, solver)) > (available := bytes_available(comm)):
                if is_last_chance:
                    message = (
                        f"the next grid needs {needed / 1e9:.3g} GB, but only {available / 1e9:.3g} GB of memory is "
                        "available, so the answer is that of a coarser grid.\n  Free some memory, or use fewer ranks."
                    )
                    warn(message, AccuracyWarning)
                return None
            if plan := self._on(grid):
                return replace(plan, coarser_error=error)
            passed_over.add(grid)
        return None

    def _on_grid_of(self, earlier: Solution) -> "SpacetimePlan":
        """The plan on the earlier result's grid, if the user left the grid open and it resolves the inputs."""
        if not (self.asked and isinstance(earlier.plan, SpacetimePlan)):
            return self
        require_alike(earlier.plan.model, earlier.plan.data.points, self.model, self.data.points)
        grid = Resolution.of(earlier.plan.config).unless_set(self.asked.config)
        plan = self._on(grid) if grid != Resolution.of(self.config) else None
        if plan is None or plan.data.points.count >= self.data.points.count:
            return plan or self
        # A coarser grid can miss a narrow bump or the shape of an obstacle, and no estimate on it would show that.
        sees_inputs = np.allclose(plan.inputs.masses, self.inputs.masses, rtol=0.02, atol=0)
        return plan if sees_inputs and self.data.blocked is None else self

    def _on(self, grid: Resolution) -> "SpacetimePlan | None":
        """This problem on another grid, or None if that grid fails a check which this one passes.

        Logging is muted, since the notes and warnings about the inputs were given for the first grid.
        """
        assert self.asked
        log.addFilter(mute := lambda record: False)
        try:
            found = discretise(self.asked, self.model, self.scheme.method, grid, self.data.points.domain)
        except InputError:
            return None
        finally:
            log.removeFilter(mute)
        if found.defect and not self.defect:
            return None
        return SpacetimePlan(*found, self.asked)


def plan_spacetime(asked: Survey, model: Model, method: Method, grid: Resolution | None = None) -> SpacetimePlan:
    """On `grid`, or else the first to try. Collective."""
    elements = asked.config.discretization
    is_open = not (elements.degree and elements.time_cells and (asked.source or asked.config.domain.cells))
    plan = SpacetimePlan(*discretise(asked, model, method, grid), asked if is_open else None)
    if plan.defect:
        warn(plan.defect)
    return plan
