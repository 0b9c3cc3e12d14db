"""The three spacetime methods. All solve the same discrete problem."""

import math
from dataclasses import replace

from fenicsbary.methods.protocols import Record
from fenicsbary.methods.spacetime import start
from fenicsbary.methods.spacetime.adaptivity.refinement import WORK_OF_A_RUN, work_of
from fenicsbary.methods.spacetime.iteration import iteration
from fenicsbary.methods.spacetime.memory import BY_MODES, BY_SPECIES
from fenicsbary.methods.spacetime.potential.choice import by_modes, by_species
from fenicsbary.methods.spacetime.scheme import Method, Scheme
from fenicsbary.methods.spacetime.stages import multilevel, single_stage
from fenicsbary.methods.spacetime.state import State
from fenicsbary.methods.spacetime.steps import paper_steps, scaled_steps, step_ratio
from fenicsbary.methods.spacetime.stopping import FIRST_ESTIMATE, Accuracy, Rule, Tolerance
from fenicsbary.problem.config import LinearSolver
from fenicsbary.runtime.threads import ThreadPool


def _as_iterated(scheme: Scheme, state: State, action: float, last: Record, pool: ThreadPool) -> Record:
    return last


def _from_the_form(scheme: Scheme, state: State, action: float, last: Record, pool: ThreadPool) -> Record:
    """J from the UFL Lagrangian, and the residuals as the fast method measures them, by a step with θ = 0."""
    from fenicsbary.methods.spacetime.assembled import objective

    solver: LinearSolver = "tensor" if scheme.data.points.domain.box else "gamg"
    fast = replace(
        scheme, method=TO_TOLERANCE, settings=replace(scheme.settings, linear_solver=solver, petsc_options={})
    )
    with iteration(fast, scheme.data, state, action, pool) as step:
        return step(0, 0.0)[0]._replace(objective=objective(scheme.model, scheme.data, state))


def _on_residuals(scheme: Scheme) -> Rule:
    return Tolerance(scheme.settings.tolerance or 0.0, scheme.settings.max_iterations)


def _on_change(scheme: Scheme) -> Rule:
    """The paper watches the change of ϱ. A distance has no ϱ, and falls back on the residuals."""
    return Tolerance(scheme.settings.tolerance or 0.0, scheme.settings.max_iterations, not scheme.model.is_distance)


def _on_errors(scheme: Scheme) -> Rule:
    points, settings = scheme.data.points, scheme.settings
    work = work_of(points.count * len(scheme.model.species), scheme.time.point_count, bool(points.domain.box))
    affordable = math.inf if settings.accuracy else WORK_OF_A_RUN / work
    # ϱ can creep so slowly that the first estimates miss most of its error. So a run looks for longer, if that takes no
    # more than about a tenth of a second.
    patience = min(4 * FIRST_ESTIMATE, WORK_OF_A_RUN / 300 / work, settings.max_iterations / 2)
    least = 0 if scheme.model.is_distance else patience
    return Accuracy(scheme.accuracy, settings.max_iterations, scheme.noise, affordable, least)


# `method = "fast"` with a tolerance: the optimum of the discrete problem, on the whole domain.
TO_TOLERANCE = Method(
    limits=(1e-20, math.inf),
    has_one_degree=False,
    stages=multilevel,
    start=start.free_of_units,
    steps=scaled_steps,
    potential_solver=by_modes,
    footprint=BY_MODES,
    rule=_on_residuals,
    final_record=_as_iterated,
)
# `method = "fast"` without one: it stops on its estimated error, and takes every shortcut that this allows.
TO_ACCURACY = replace(
    TO_TOLERANCE,
    rule=_on_errors,
    step_ratio=step_ratio,
    may_round=True,
    has_active_set=True,
    has_local_steps=True,
    # On uneven cells, long steps in ϱ stir up modes that φ hardly sees, and that a modest accuracy need not settle. A
    # coarse level does not pass those modes on, so it keeps the long steps.
    shortens_end_step=True,
    # Too few time points leave oscillations that decay so slowly on the next level that the error estimate misses them.
    keeps_time_resolved=True,
    stops_when_settled=True,
    # Mass takes many iterations to fill the narrow parts of a mesh, and iterations are cheapest on the coarse levels.
    coarse_work_on_meshes=100,
)
# `method = "paper"`, as published. The tolerance and the limits are the authors', whose inputs peak at 1.
PAPER = Method(
    limits=(1e-6, 40),
    has_one_degree=True,
    stages=single_stage,
    start=start.at_rest,
    steps=lambda model, data, action: paper_steps(model),
    potential_solver=by_species,
    footprint=BY_SPECIES,
    rule=_on_change,
    final_record=_from_the_form,
    default_tolerance=1e-6,
)
