"""The method. It is chosen here, once, and no other module tests its name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from fenicsbary.densities.sources import is_formula
from fenicsbary.densities.survey import Survey
from fenicsbary.methods.protocols import Plan
from fenicsbary.methods.spacetime.adaptivity.refinement import Resolution
from fenicsbary.methods.spacetime.plan import plan_spacetime
from fenicsbary.methods.spacetime.variants import PAPER, TO_ACCURACY, TO_TOLERANCE
from fenicsbary.methods.static.batch import can_join as can_join
from fenicsbary.methods.static.batch import solve_together as solve_together
from fenicsbary.methods.static.batch import with_other_ends as with_other_ends
from fenicsbary.methods.static.scope import plan_static, static_obstacle
from fenicsbary.problem.model import build_model
from fenicsbary.problem.samples import Samples


def make_plan(survey: Survey, chosen: Mapping[str, Any], needs_iterations: bool = False) -> Plan:
    """Refuses a problem that has no solution or does not fit. Collective.

    What the user left open is taken from `chosen`, the keys of a run to carry on. `needs_iterations` says that a
    callback is waiting to watch and stop them.
    """
    config, model = survey.config, build_model(survey.config)
    name = chosen.get("solver.method", "auto") if config.solver.method == "auto" else config.solver.method
    may_be_static = _is_left_open(survey) and not static_obstacle(survey, model)
    if needs_iterations and not model.reactions and _is_solved_at_once(survey):
        may_be_static = False
    is_tried = name == "static" or (name == "auto" and may_be_static)
    if is_tried and (plan := plan_static(_with_method(survey, "static"), model, is_optional=name == "auto")):
        return plan
    survey = _with_method(survey, "fast" if name == "auto" else name)
    grid = None
    if "discretization.time_cells" in chosen:
        elements = (chosen[f"discretization.{key}"] for key in Resolution._fields[1:])
        grid = Resolution(tuple(chosen.get("domain.cells", ())) or None, *elements).unless_set(survey.config)
    fast = TO_ACCURACY if config.solver.tolerance is None else TO_TOLERANCE
    return plan_spacetime(survey, model, PAPER if name == "paper" else fast, grid)


def _with_method(survey: Survey, name: Any) -> Survey:
    return replace(survey, config=replace(survey.config, solver=replace(survey.config.solver, method=name)))


def _is_left_open(survey: Survey) -> bool:
    """Whether the inputs bring their own pixels, and the user set nothing that speaks of the spacetime methods."""
    config, solver = survey.config, survey.config.solver
    settings = (config.domain.cells, *vars(config.discretization).values(), solver.tolerance)
    is_set = any(value is not None for value in settings) or solver.linear_solver != "auto" or solver.petsc_options
    return not is_set and not any(map(is_formula, config.density + config.target))


def _is_solved_at_once(survey: Survey) -> bool:
    """On a line the static method has no iterations. `Samples` stay with it all the same: they need its fine pixels."""
    tables = survey.config.density + survey.config.target
    return survey.is_box and survey.dimension == 1 and not any(isinstance(table.data, Samples) for table in tables)
