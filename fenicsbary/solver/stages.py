"""The solves that make up a run: one per level, each with its time axis and its stopping rule."""

from dataclasses import replace

from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.solver.levels import coarser_time
from fenicsbary.solver.relief import follows_mass
from fenicsbary.solver.scheme import Scheme, Stage
from fenicsbary.solver.stopping import Accuracy, Rule, Tolerance, coarse_tolerance
from fenicsbary.spacetime.axis import Axis
from fenicsbary.spacetime.spacetime import Spacetime

MOST_COARSE_ITERATIONS = 400
# On fewer Gauss points, a mesh of the visited cells costs more to make than it saves.
_FEWEST_TO_FOCUS = 3000


def single_stage(scheme: Scheme) -> list[Stage]:
    """It watches the change of ϱ, as the paper does. A distance has no ϱ."""
    rule = Tolerance(scheme.settings.tolerance or 0.0, scheme.settings.max_iterations, not scheme.model.is_distance)
    return [Stage(scheme.data, scheme.spacetime, rule, is_last=True)]


def ladder(scheme: Scheme) -> list[Stage]:
    """Of the grids, only the time axes depend on the stopping rule. A checkpoint keeps its own."""
    tolerance, most = scheme.settings.tolerance, scheme.settings.max_iterations
    rule: Rule = Accuracy(scheme.accuracy, most) if tolerance is None else Tolerance(tolerance, most)
    stages, time = [Stage(scheme.data, scheme.spacetime, rule, is_last=True)], scheme.time
    if scheme.resting.any() and not scheme.resting.all():
        # ϱ is known, so the last rule would not wait for the paths of the densities without weight.
        stages.append(Stage(scheme.data, scheme.spacetime, Tolerance(2e-3, MOST_COARSE_ITERATIONS)))
    for level, needed in reversed(list(zip(scheme.levels[:-1], scheme.needs))):
        # The ripples from too few time points fade so slowly that an estimate would miss them. Residuals wait for them.
        if tolerance is not None or coarser_time(time).point_count >= needed:
            time = coarser_time(time)
        points = level.data.points
        # A level may cost as much as 25 iterations on the finest. Limbs and necks of a mesh need longer to fill.
        worth = 25 if points.domain.box or tolerance is not None else 100
        affordable = worth * scheme.data.points.count * scheme.time.point_count // (points.count * time.point_count)
        rule = Tolerance(coarse_tolerance(scheme.model, points), min(affordable, MOST_COARSE_ITERATIONS))
        stages.append(Stage(level.data, Spacetime(level.space, time, len(scheme.model.species)), rule))
    # A tolerance asks for the optimum on the whole domain, and a box has a solver that needs all of it.
    if tolerance is None and not scheme.data.points.domain.box:
        stages = [_following(scheme, stage) for stage in stages]
    # A short first run measures how far the mass travels, which sets the steps of the rest, and where it goes.
    if len(scheme.levels) == 1:
        time = Axis(min(time.cells, max(WIDTH // time.degree, 1)), time.degree)
    return [Stage(stages[-1].data, replace(stages[-1].spacetime, time=time), Tolerance(0.02, 40)), *stages[::-1]]


def _following(scheme: Scheme, stage: Stage) -> Stage:
    """With its cells and its steps fitted to where the mass goes."""
    tails = scheme.accuracy / 10 if stage.data.points.count >= _FEWEST_TO_FOCUS else 0.0
    return replace(stage, tails=tails, has_relief=follows_mass(scheme.model))
