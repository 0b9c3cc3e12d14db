"""The settings that would reduce the largest error of a spacetime run."""

import math

from fenicsbary.methods.advice import iterating_longer, setting
from fenicsbary.methods.protocols import Errors, Status, aim
from fenicsbary.methods.spacetime.adaptivity.refinement import Resolution
from fenicsbary.methods.spacetime.resolution import DEGREE
from fenicsbary.problem.config import Config


def cure(config: Config, status: Status, errors: Errors, loss: float) -> str:
    """`config` names the grid of the run, and `loss` is the error that the inputs' own resolution causes."""
    if max(errors) == errors.iteration:
        return iterating_longer(config, status)
    grid = Resolution.of(config)
    # Once both `degree` and `time_cells` are set, time takes the degree of space. So if the two degrees differ now, the
    # advice has to name that of time as well.
    in_time = {} if grid.time_degree == grid.degree else {"discretization.time_degree": grid.time_degree}
    if max(errors) == errors.time:
        # The error of time falls at least like the square of the step.
        factor = min(max(math.sqrt(errors.time / aim(config)), 2), 4)
        return setting({"discretization.time_cells": math.ceil(factor * grid.time_cells)} | in_time) + "."
    if grid.cells:
        return setting({"domain.cells": [2 * count for count in grid.cells]}) + "."
    if loss > errors.space / 2 and grid.degree > 1:
        return "Give the inputs on a finer mesh."
    if grid.degree < DEGREE:
        return setting({"discretization.degree": grid.degree + 1, "discretization.time_degree": grid.time_degree}) + "."
    return setting({"domain.refine": (config.domain.refine or 0) + 1}) + "."
