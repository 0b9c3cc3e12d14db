"""The solves that make up a run: one per level, each with its time axis and its stopping rule."""

from collections.abc import Iterator
from dataclasses import replace

from fenicsbary.domain.axis import Axis
from fenicsbary.methods.spacetime.adaptivity.step_scale import follows_mass
from fenicsbary.methods.spacetime.levels import TIME_BLOCK, coarser_time
from fenicsbary.methods.spacetime.scheme import COARSE_WORK, Scheme, Stage
from fenicsbary.methods.spacetime.stopping import Settled, Tolerance, coarse_tolerance

MOST_COARSE_ITERATIONS = 400
# A level that is more than this many times cheaper than the finest may go on for longer, in proportion. The slowest
# errors are smooth, so they cost least to remove there.
_CHEAP = 32
# On fewer Gauss points, a mesh of the visited cells costs more to make than it saves.
_FEWEST_FOR_ACTIVE_SET = 3000


def single_stage(scheme: Scheme) -> list[Stage]:
    return [Stage(scheme.data, scheme.spacetime, scheme.method.rule(scheme), is_last=True)]


def multilevel(scheme: Scheme) -> list[Stage]:
    """A short pilot stage, one stage on each coarse level, and the last on the finest."""
    stages = single_stage(scheme)
    if scheme.resting.any() and not scheme.resting.all():
        # ϱ is known, so the last stage stops at once. The paths of the densities of zero weight need a stage before it.
        stages.append(Stage(scheme.data, scheme.spacetime, Tolerance(2e-3, MOST_COARSE_ITERATIONS)))
    stages = [_adaptive(scheme, stage) for stage in reversed([*stages, *_coarse_stages(scheme)])]
    # The pilot measures the cost of a unit of mass, which sets the later steps, and shows which cells mass visits.
    time = stages[0].spacetime.time
    if len(scheme.levels) == 1:
        time = Axis(min(time.cells, max(TIME_BLOCK // time.degree, 1)), time.degree)
    return [Stage(stages[0].data, replace(stages[0].spacetime, time=time), Tolerance(0.02, 40)), *stages]


def _coarse_stages(scheme: Scheme) -> Iterator[Stage]:
    """Finest first."""
    method, time = scheme.method, scheme.time
    for level, needed in reversed(list(zip(scheme.levels[:-1], scheme.time_points_needed))):
        if not method.keeps_time_resolved or coarser_time(time).point_count >= needed:
            time = coarser_time(time)
        points = level.data.points
        work = COARSE_WORK if points.domain.box else method.coarse_work_on_meshes
        cheaper = scheme.data.points.count * scheme.time.point_count / (points.count * time.point_count)
        most = min(work * cheaper, MOST_COARSE_ITERATIONS * max(cheaper / _CHEAP, 1))
        limits = coarse_tolerance(scheme.model, points), int(most)
        rule = Tolerance(*limits)
        if method.stops_when_settled and not scheme.model.is_distance:
            rule = Settled(*limits, accuracy=scheme.accuracy, mass=float(points.integrate(level.data.initial).mean()))
        yield Stage(level.data, replace(scheme.spacetime, space=level.space, time=time), rule)


def _adaptive(scheme: Scheme, stage: Stage) -> Stage:
    """With an active set and local steps, if the method has them. A box's solver needs all cells and uniform steps."""
    if scheme.data.points.domain.box:
        return stage
    has_active_set = scheme.method.has_active_set and stage.data.points.count >= _FEWEST_FOR_ACTIVE_SET
    has_local_steps = scheme.method.has_local_steps and follows_mass(scheme.model)
    return replace(stage, tails=scheme.accuracy / 10 if has_active_set else 0.0, has_local_steps=has_local_steps)
