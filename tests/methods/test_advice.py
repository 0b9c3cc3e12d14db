"""Every piece of advice is followed as it is written, and must then do what it promises."""

import re
import tomllib
import warnings

import numpy as np
import pytest
import pyvista
from scipy.ndimage import gaussian_filter

import fenicsbary as fb
from fenicsbary.cli import main
from fenicsbary.results.result import solution_of

LINE = {"bounds": [[0, 1]], "mass": 1}
FAR = [f"exp(-((x - {centre})/0.04)**2/2)" for centre in (0.25, 0.75)]
BLOCKS = ["abs(x - 0.3) < 0.1", "abs(x - 0.65) < 0.2"]
PLANE = pyvista.Plane((0.5, 0.1, 0), i_size=1, j_size=0.2, i_resolution=10, j_resolution=2)


def discs(side):
    x, y = (np.indices((side, side)) + 0.5) / side
    return [1.0 * (np.hypot(x - 0.3, y - 0.4) < 0.15), 1.0 * (np.hypot(x - 0.65, y - 0.6) < 0.25)]


def solved(densities, options):
    with warnings.catch_warnings(action="ignore"):
        return fb.barycenter(densities, **options)


def followed(advice, options):
    """The options, with each `table.key = value` of the advice put in."""
    settings = re.findall(r"(\w+)\.(\w+) = (\[[^]]*]|\"\w+\"|[\d.e+-]*\d)", advice)
    assert settings, advice
    for table, key, text in settings:
        value = tomllib.loads(f"value = {text}")["value"]
        is_of_mesh = (table, key) == ("domain", "refine")
        options = options | ({"domain": {"mesh": options["domain"], key: value}} if is_of_mesh else {key: value})
    return options


CLOUDS = [fb.Samples(np.random.default_rng(k).normal(k, 1, (40, 2))) for k in range(2)]
SHORTFALLS = {
    "time cells": (FAR, LINE | {"time_cells": 2, "cells": [32]}, "time"),
    "time cells at a set degree": (FAR, LINE | {"degree": 2, "cells": [96], "time_cells": 3, "time_degree": 4}, "time"),
    "space cells": (BLOCKS, LINE | {"cells": [8], "time_cells": 8}, "space"),
    "a mesh's degree": (FAR, {"domain": PLANE, "degree": 2, "time_cells": 8, "mass": 1}, "space"),
    "a mesh's refinement": (BLOCKS, {"domain": PLANE, "degree": 4, "time_cells": 8, "mass": 1}, "space"),
    "a limit on iterations": (FAR, LINE | {"cells": [32], "time_cells": 8, "max_iterations": 8}, "iteration"),
    "a tolerance": (FAR, LINE | {"cells": [32], "time_cells": 8, "tolerance": 0.03}, "iteration"),
    "the paper's tolerance": (
        ["1 + x", "2 - x"],
        LINE | {"cells": [4], "method": "paper", "tolerance": 1e-3},
        "iteration",
    ),
    "pixels that can be cut": (discs(24), {}, "space"),
    "pixels for samples": (CLOUDS, {"method": "static", "cells": [16, 16]}, "space"),
    "a static limit on iterations": (
        [gaussian_filter(disc, 2) for disc in discs(48)],
        {"max_iterations": 1},
        "iteration",
    ),
}


@pytest.mark.parametrize("name", SHORTFALLS)
def test_following_the_advice_reduces_the_largest_error(name):
    densities, options, part = SHORTFALLS[name]
    first = solved(densities, options)
    errors = first.summary["errors"]
    assert max(("iteration", "time", "space"), key=errors.get) == part
    second = solved(densities, followed(solution_of(first).cure(), options))
    assert second.summary["method"] == first.summary["method"]
    assert second.summary["errors"][part] < 0.9 * errors[part]


@pytest.mark.parametrize(
    "densities",
    [[np.array([0, 1.0, 0, 0, 0]), np.array([0, 0, 1.0, 1, 0])], np.eye(5)[[1, 3]]],
    ids=["unlike", "alike"],
)
def test_a_lower_accuracy_is_not_advised_where_it_would_cut_no_finer(densities):
    assert solution_of(solved(list(densities), {})).cure() == "Give the inputs more pixels."


def test_nor_is_it_once_the_pixels_are_cut_as_fine_as_they_can_be(monkeypatch):
    monkeypatch.setattr("fenicsbary.methods.static.pixels.levels._PIXELS", 16)
    assert solution_of(solved(discs(24), {})).cure() == "Give the inputs more pixels."


STALLING = {"method": "static", "tolerance": 1e-14, "mass": 1}


def test_a_run_that_stalls_says_so_and_names_settings_that_it_can_meet():
    with warnings.catch_warnings(action="ignore"), pytest.warns(fb.ConvergenceWarning, match="stalled") as caught:
        result = fb.barycenter(discs(16), **STALLING)
    advice = str(caught.pop(fb.ConvergenceWarning).message)
    assert result.summary["status"] == "stalled" and not result.converged and "max_iterations" not in advice
    assert solved(discs(16), followed(advice, STALLING)).converged


def test_the_command_line_ends_a_stalled_run_as_not_converged(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, disc in zip("ab", discs(16)):
        np.save(name, disc)
    keys = ("solver.method=static", "solver.tolerance=1e-14", "output.plots=false")
    assert main(["a.npy", "b.npy", "--quiet", "--output=out", *(f"--set={key}" for key in keys)]) == 3
    assert "stalled" in (said := capsys.readouterr().err) and "max_iterations" not in said
    assert fb.load_result("out").summary["status"] == "stalled"
