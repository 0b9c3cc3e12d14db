import re
import warnings

import pytest
import pyvista

import fenicsbary as fb
from fenicsbary.planning.memory import cgroup_limit
from tests.cases import plan_of

PAIR = ["2 + x", "2 - x"]


@pytest.mark.parametrize(
    ("lines", "file"),
    [("0::/job/step", "job/memory.max"), ("5:cpu:/\n4:memory:/job/step", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_a_parent_cgroup_counts_in_either_version(tmp_path, lines, file):
    (tmp_path / "cgroup").write_text(lines)
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("2000000000\n")
    assert cgroup_limit(tmp_path / "cgroup", tmp_path) == 2e9


def test_a_long_thin_box_is_not_diagonalised_along_its_length():
    plan = plan_of(PAIR, bounds=[[0, 1]] * 2, cells=[1200, 2], degree=2, time_cells=2, mass=1)
    assert plan.config.solver.linear_solver == "cholesky" and plan.memory < 0.4e9


def test_the_papers_method_assembles_no_spacetime_matrix_on_a_surface():
    options = {"cells": [12, 12], "degree": 4, "time_cells": 4, "method": "paper", "mass": 1}
    curved, flat = (plan_of(PAIR, **options | where) for where in ({"domain": "torus"}, {"bounds": [[0, 1]] * 2}))
    assert curved.memory - 300e6 < (flat.memory - 300e6) / 5


def with_memory(monkeypatch, available):
    for module in ("plan", "discretisation"):
        monkeypatch.setattr(f"fenicsbary.methods.spacetime.{module}.bytes_available", lambda comm: available)


def test_too_little_memory_is_refused_with_settings_that_fit_and_does_not_change_the_solver(monkeypatch):
    block = pyvista.ImageData(dimensions=(9, 9, 9), spacing=[1 / 8] * 3).cast_to_unstructured_grid()
    options = {"domain": block, "degree": 3, "time_cells": 2, "mass": 1}
    roomy = plan_of(PAIR, **options)
    with_memory(monkeypatch, 1.01 * roomy.memory)
    assert plan_of(PAIR, **options).config.solver.linear_solver == roomy.config.solver.linear_solver == "cholesky"
    with_memory(monkeypatch, 0.99 * roomy.memory)
    with pytest.raises(fb.InputError, match="would fit") as refusal:
        plan_of(PAIR, **options)
    degree = int(re.search(r"degree = (\d)", str(refusal.value))[1])
    assert plan_of(PAIR, **options | {"degree": degree}).memory < 0.99 * roomy.memory


def test_a_machine_that_cannot_hold_the_next_grid_says_so_and_takes_no_other(monkeypatch):
    bumps, options = [f"exp(-((x - {c})/0.02)**2/2)" for c in (0.15, 0.85)], {"bounds": [[0, 1]], "mass": 1}
    first = plan_of(bumps, **options)
    with_memory(monkeypatch, first.memory + 1)
    with warnings.catch_warnings(action="ignore"), pytest.warns(fb.AccuracyWarning, match="next grid needs"):
        result = fb.barycenter(bumps, **options)
    assert result.summary["size"]["time_points"] == first.time_points
