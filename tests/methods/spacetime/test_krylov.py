import logging
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

import fenicsbary as fb
from fenicsbary.methods.spacetime.iteration import iteration
from fenicsbary.methods.spacetime.potential.gamg import GamgSolver
from fenicsbary.methods.spacetime.state import zero_state
from fenicsbary.runtime.threads import ThreadPool
from tests.cases import plan_of

DENSITIES = ["2 + x", "3 - x*x"]


@pytest.mark.parametrize(
    ("domain", "cells"), [({"bounds": [[0, 1]] * 3}, [2, 2, 2]), ({"domain": "sphere"}, [4])], ids=["cube", "sphere"]
)
def test_gamg_takes_hardly_more_iterations_on_finer_meshes(domain, cells):
    def count(ratio):
        space = plan_of(DENSITIES, cells=[ratio * n for n in cells], degree=3, mass=1, **domain).scheme.levels[-1].space
        with ExitStack() as stack:
            solver = GamgSolver(space, np.array([0.1, 100.0]), {4: 1.0}, {"ksp_rtol": 1e-8}, stack)
            solver.values[...] = np.random.default_rng(0).normal(size=solver.values.shape)
            solver.solve()
            return solver.krylov.ksp.getIterationNumber()

    assert count(4) < 1.5 * count(1)


def test_gamg_takes_hardly_more_iterations_on_finer_extruded_meshes():
    def count(n):
        plan = plan_of(DENSITIES, bounds=[[0, 1]] * 2, cells=[n, n], time_cells=n, degree=2, alpha=1, method="paper")
        state = zero_state(plan.scheme.spacetime, 2)
        with iteration(plan.scheme, plan.data, state, 1.0, ThreadPool()) as step:
            step(1, 1.0)
            return step.potential.krylovs[0].ksp.getIterationNumber()

    assert count(16) < 1.5 * count(4)


def with_options(**options):
    plan = plan_of(DENSITIES, bounds=[[0, 1]], cells=[5], degree=3, alpha=1, method="paper", max_iterations=3)
    return replace(
        plan, scheme=replace(plan.scheme, settings=replace(plan.config.solver, petsc_options=options))
    ).solve()


def test_a_ksp_that_fails_is_reported():
    with pytest.raises(fb.InputError, match=r"DIVERGED_(MAX_IT|ITS) after 2 iterations"):
        with_options(pc_type="jacobi", ksp_max_it=2)


def test_wrong_petsc_options_are_named(caplog):
    with pytest.raises(fb.InputError, match=r"petsc_options.*nonsense"):
        with_options(pc_type="nonsense")
    with caplog.at_level(logging.WARNING):
        with_options(ksp_rtoll=1e-3)
    assert "did not use ksp_rtoll" in caplog.text


@pytest.mark.parametrize("on", [True, "true", "", False])
def test_petsc_options_that_are_flags_print_or_keep_silent_and_write_no_file(on, capfd, caplog, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with_options(ksp_monitor=on, ksp_converged_reason=on, pc_gamg_reuse_interpolation=bool(on))
    printed = capfd.readouterr().out
    assert ("KSP Residual norm" in printed, "CONVERGED" in printed) == (on is not False,) * 2
    assert not list(tmp_path.iterdir()) and "did not use" not in caplog.text
