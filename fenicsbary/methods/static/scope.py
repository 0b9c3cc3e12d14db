"""Which problems the static method takes, and on which geometry."""

import numpy as np

from fenicsbary.densities.survey import Survey
from fenicsbary.errors import InputError
from fenicsbary.methods.protocols import Plan
from fenicsbary.methods.static.pixels.plan import on_pixels
from fenicsbary.methods.static.plan import make_static_plan
from fenicsbary.methods.static.points.plan import on_points
from fenicsbary.methods.static.surface.plan import on_surface
from fenicsbary.problem.model import Model


def static_obstacle(survey: Survey, model: Model) -> str | None:
    """What the problem has that makes its Hamiltonian other than (|∇φ|² + αφ²)ρ/2 on a box or a surface."""
    config, count = survey.config, len(model.species)
    is_growth = len(model.reactions) == count and np.array_equal(model.gamma, np.eye(count))
    found = {
        "a mesh of lines or of volumes": not survey.is_box and survey.dimension != 2,
        'reactions other than reaction.network = "growth" for every density': model.reactions and not is_growth,
        "reactions of different strengths": len(set(model.alphas)) > 1,
        'reactions with the mobility "constant"': model.reactions and model.mean == "constant",
        "entropy (`beta`)": any(species.beta for species in model.species),
        "a `mobility`": any(species.mobility for species in model.species),
        "a `potential`": any(species.running_cost for species in model.species),
        "constraints.max_density": config.constraints.max_density is not None,
        "an obstacle": config.constraints.obstacle is not None or config.constraints.obstacle_file,
    }
    return next((name for name, is_there in found.items() if is_there), None)


def plan_static(survey: Survey, model: Model, is_optional: bool = False) -> Plan | None:
    """None if it `is_optional` and the spacetime method would be more accurate. Collective."""
    _require_static(survey, model)
    if survey.is_box and (plan := on_points(survey, model)):
        return plan
    discretised = (on_pixels if survey.is_box else on_surface)(survey, model, is_optional)
    if discretised and not model.is_distance:
        discretised = discretised._replace(loss=discretised.loss + survey.loss)
    return discretised and make_static_plan(model, discretised)


def _require_static(survey: Survey, model: Model) -> None:
    if obstacle := static_obstacle(survey, model):
        raise InputError(
            f'solver.method = "static" solves transport with or without growth, on a box or a surface, but this '
            f'problem has {obstacle}.\n  Use "auto" or "fast".'
        )
    elements, solver = survey.config.discretization, survey.config.solver
    for key, is_set in {
        "discretization.degree": survey.is_box and elements.degree not in (None, 1),
        "discretization.time_cells": elements.time_cells,
        "discretization.time_degree": elements.time_degree,
        "solver.linear_solver": solver.linear_solver != "auto",
        "solver.petsc_options": solver.petsc_options,
    }.items():
        if is_set:
            raise InputError(
                f'{key} does not apply to solver.method = "static", which has no finite elements and no time axis.\n'
                '  Leave it out, or use "fast".'
            )
