"""The plan of a spacetime method: a grid to try, and the way on to finer ones."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from fenicsbary.densities.data import Data
from fenicsbary.densities.inputs import Inputs
from fenicsbary.densities.survey import Survey
from fenicsbary.errors import InputError, warn
from fenicsbary.planning.discretisation import discretise
from fenicsbary.planning.initial import position_after, require_alike
from fenicsbary.planning.memory import bytes_available
from fenicsbary.planning.refinement import Grid, cure, finer_grids
from fenicsbary.problem.config import Config
from fenicsbary.problem.model import Model
from fenicsbary.solution import Errors, Observer, Progress, Restart, Solution
from fenicsbary.solver import driver
from fenicsbary.solver.position import Position, first_position, restored
from fenicsbary.solver.scheme import Method, Scheme
from fenicsbary.solver.solution import SpacetimeSolution
from fenicsbary.solver.stopping import FIRST_ESTIMATE
from fenicsbary.solver.trail import is_mark

log = logging.getLogger("fenicsbary")


@dataclass(frozen=True, eq=False)
class SpacetimePlan:
    config: Config
    inputs: Inputs
    scheme: Scheme
    memory: int
    defect: str | None  # what is wrong with the obstacle on this grid
    asked: Survey | None  # with the grid as open as the user left it; None if it cannot be refined
    coarser_error: float = math.inf  # of the grid that this one replaces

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
        scheme, finer, visited, tried = self.scheme, None, 1.0, set[Grid]()
        stages = scheme.method.stages(scheme)

        def stop(now: Position) -> bool:
            nonlocal finer, visited
            domain, count = stages[now.stage].data.points.domain, len(now.history)
            standing = now.stage + 1, len(stages), now.history, *stages[now.stage].rule.progress(now)
            if observer and observer(Progress(self, *standing, now.restart, domain.cell_ids, domain.cell_count)):
                return True
            visited = now.focus.data.points.domain.cell_count / domain.cell_count
            # The grid's error shows once the iteration's is well below it. Far too few time points show sooner.
            is_due = count >= 2 * FIRST_ESTIMATE and is_mark(count)
            if is_due and (errors := now.errors) and (max(errors) > 2 * errors.iteration or errors.time > 0.2):
                finer = self._finer(errors, visited, tried)
            return finer is not None

        if resume:
            position = restored(scheme, stages, resume)
        else:
            position = position_after(initial, scheme, stages) if initial else first_position(scheme, stages)
        end = driver.solve(scheme, stages, position, stop)
        assert end.errors
        if finer is None and end.status == "converged":
            finer = self._finer(end.errors, visited, tried)
        residuals = end.last.constraint_residual, end.last.optimality_residual
        found = end.state, end.status, end.history, end.sums, end.last.objective, residuals, end.errors
        advice = cure(self.config, end.errors)
        return finer or SpacetimeSolution(replace(self, asked=None), *found, advice, end.seconds, scheme.sieve)

    def _finer(self, errors: Errors, visited: float, tried: set[Grid]) -> "SpacetimePlan | None":
        error = math.hypot(errors.time, errors.space)
        if not self.asked or error > 0.9 * self.coarser_error:  # Refining has stopped helping.
            return None
        for grid in finer_grids(self.asked, Grid.of(self.config), errors, self.scheme.accuracy, visited):
            if grid not in tried and (plan := self._on(grid)):
                return replace(plan, coarser_error=error)
            tried.add(grid)
        return None

    def _on_grid_of(self, earlier: Solution) -> "SpacetimePlan":
        """The grid that the earlier state fits, where the user left it open and it shows the same inputs."""
        if not (self.asked and isinstance(earlier.plan, SpacetimePlan)):
            return self
        require_alike(earlier, self.scheme)
        grid = Grid.of(earlier.plan.config).unless_set(self.asked.config)
        plan = self._on(grid) if grid != Grid.of(self.config) else None
        if plan is None or plan.data.points.count >= self.data.points.count:
            return plan or self
        # A coarser grid can miss a narrow bump or the shape of an obstacle, and no estimate on it would show that.
        sees_inputs = np.allclose(plan.inputs.masses, self.inputs.masses, rtol=0.02, atol=0)
        return plan if sees_inputs and self.data.blocked is None else self

    def _on(self, grid: Grid) -> "SpacetimePlan | None":
        """This problem on another grid, or None if that grid fails a check which this one passes.

        What there is to say of the inputs has been said, so it is not logged again.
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
        return SpacetimePlan(*found, self.asked) if found.memory < 0.8 * bytes_available(self.asked.comm) else None


def plan_spacetime(asked: Survey, model: Model, method: Method, grid: Grid | None = None) -> SpacetimePlan:
    """On `grid`, or else the first to try. Collective."""
    elements = asked.config.discretization
    is_open = not (elements.degree and elements.time_cells and (asked.source or asked.config.domain.cells))
    plan = SpacetimePlan(*discretise(asked, model, method, grid), asked if is_open else None)
    if plan.defect:
        warn(plan.defect)
    return plan
