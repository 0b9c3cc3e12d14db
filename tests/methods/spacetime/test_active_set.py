"""Solving on the visited cells alone."""

from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from fenicsbary.api.arguments import config_of
from fenicsbary.config import check_config
from fenicsbary.methods.spacetime import driver
from fenicsbary.methods.spacetime.adaptivity.active_set import restricted_to
from fenicsbary.methods.spacetime.run_state import first_state
from fenicsbary.pipeline import prepare
from fenicsbary.results.checkpoint import checkpoint_keys, read_checkpoint
from tests.cases import plan_of

# Translates on a cylinder, which unrolls: they meet as the same bump halfway.
BUMPS = [f"exp(-((atan2(y, x) - {angle})**2 + z**2)/0.15**2/2)" for angle in (-0.4, 0.4)]
OPTIONS = {"domain": "cylinder", "cells": [32, 12], "degree": 3, "mass": 1}
# The degree is left open, and on these cells the run has to raise it.
REFINING = {"domain": "cylinder", "cells": [20, 6], "mass": 1}
STOPPED = f"""
from pathlib import Path
from mpi4py import MPI
from fenicsbary.api.arguments import config_of
from fenicsbary.config import check_config
from fenicsbary.pipeline import prepare, run
from fenicsbary.results.checkpoint import write_checkpoint

options = {REFINING!r}
case = prepare(check_config(config_of({BUMPS!r}, [], options.pop("domain"), options)), MPI.COMM_WORLD)

def observer(progress):
    is_due = progress.plan.data.points.degree > case.plan.data.points.degree or MPI.COMM_WORLD.size == 2
    if stop := is_due and progress.level == progress.levels and len(progress.history) == 22:
        write_checkpoint(Path(), progress)
    return stop

run(case, observer)
"""


def error(solution):
    points = solution.plan.data.points
    x, y, z = np.moveaxis(points.x, -1, 0)
    exact = np.exp(-(np.arctan2(y, x) ** 2 + z**2) / 0.15**2 / 2) / (2 * np.pi * 0.15**2)
    return points.integrate(np.abs(solution.barycenter - exact))


@pytest.fixture(scope="module")
def on_active_set():
    shares = []
    solution = plan_of(BUMPS, **OPTIONS).solve(
        lambda now: shares.append(now.restart().read(now.cell_ids).get("region", 1)) if len(now.history) == 20 else None
    )
    return solution, np.mean(shares[-1])


def test_most_cells_are_left_out_and_neither_mass_nor_accuracy_is_lost(on_active_set):
    solution, share = on_active_set
    integrate = solution.plan.data.points.integrate
    assert share < 0.4 and error(solution) < 0.03 and solution.objective == pytest.approx(0.08, rel=0.005)
    assert integrate(solution.barycenter) == pytest.approx(1, abs=1e-3)
    assert integrate(solution.density(0.5)) == pytest.approx(1, abs=1e-3)


def test_a_region_that_blocks_the_way_is_widened():
    plan = plan_of(BUMPS, **OPTIONS | {"time_cells": 3})
    scheme, (x, y, z) = plan.scheme, plan.data.points.x.mean(axis=1).T
    stages, angle = scheme.method.stages(scheme)[-1:], np.abs(np.arctan2(y, x))
    # It holds the inputs, but not the cells on one side between them.
    mask = (angle < 1.2) & (np.abs(z) < 0.7) & ~((angle < 0.1) & (z > 0.3))
    start = first_state(scheme, stages)
    start = replace(start, active=restricted_to(plan.model, plan.data, start.active.state, mask, np.inf))
    assert start.active.region
    driver.solve(scheme, stages, start, lambda now: len(now.history) > 64)
    assert start.active.region.mask[(angle < 0.1) & (z > 0.3) & (z < 0.5)].all()


@pytest.fixture(scope="module")
def refined():
    return plan_of(BUMPS, **REFINING).solve()


@pytest.mark.parametrize("ranks", [2, 3])
def test_a_checkpoint_of_other_ranks_ends_like_an_unbroken_run_with_the_same_errors(mpirun, tmp_path, refined, ranks):
    stopped = mpirun(ranks, "-c", STOPPED, cwd=tmp_path)
    assert stopped.returncode == 0, stopped.stderr
    # Two ranks stop on the first grid, and three on the one that replaces it.
    options, unbroken = dict(REFINING), refined
    config = check_config(config_of(BUMPS, [], options.pop("domain"), options))
    plan = prepare(config, MPI.COMM_SELF, checkpoint_keys(tmp_path, MPI.COMM_SELF)).plan
    assert (plan.data.points.degree < unbroken.plan.data.points.degree) == (ranks == 2)
    resumed = plan.solve(resume=read_checkpoint(tmp_path, plan))
    assert len(resumed.history) == len(unbroken.history) > 22
    assert resumed.errors == pytest.approx(unbroken.errors, rel=1e-4)
    assert resumed.plan.data.points.integrate(np.abs(resumed.barycenter - unbroken.barycenter)) < 1e-5
