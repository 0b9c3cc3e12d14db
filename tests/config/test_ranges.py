"""Every numeric key, at the ends of its range and beyond them."""

import math
import re
import sys

import numpy as np
import pytest
from mpi4py import MPI

import fenicsbary as fb
from fenicsbary.config.schema import KEYS
from fenicsbary.config.values import checked, expected
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.hierarchy import PixelHierarchy
from fenicsbary.pipeline import prepare
from fenicsbary.runtime.threads import ThreadPool

TINY, HUGE = math.ulp(0.0), sys.float_info.max
NUMERIC = {
    f"{table}.{name}": key
    for table, keys in KEYS.items()
    for name, key in keys.items()
    if table != "target" and (key.least, key.above, key.most) != (None,) * 3
}
DOMAINS = {
    "domain.radius": "type = 'cylinder'\ncells = [3, 1]",
    "domain.height": "type = 'cylinder'\ncells = [3, 1]",
    "domain.tube_radius": "type = 'torus'\ncells = [3, 3]",
    "domain.scale": "file = 'square.off'",
    "domain.refine": "file = 'square.off'",
}
X = np.linspace(0, 1, 6)


@pytest.mark.parametrize("place", NUMERIC)
def test_a_refusal_states_the_whole_range(place):
    key = NUMERIC[place]
    limits = [limit for limit in (key.least, key.above, key.most) if limit is not None]
    for value in (-1, *([2 * key.most] if key.most else [])):
        with pytest.raises(fb.InputError, match="is too") as refusal:
            checked([value] if place == "domain.cells" else value, key, place)
        cure = str(refusal.value).splitlines()[1]
        assert [float(number) for number in re.findall(r"\d+(?:e[+-]\d+)?", cure)] == limits and "None" not in cure


def test_a_range_says_whether_its_end_belongs_to_it():
    assert expected(NUMERIC["solver.accuracy"]) == "a number above 0, at most 1"


def assert_solved_or_refused(path, overrides):
    try:
        result = fb.solve(fb.load_config(path, ["solver.max_iterations=2", *overrides]))
    except fb.InputError as error:
        assert "\n  " in str(error)
    else:
        assert math.isfinite(result.objective), overrides


def extremes(place):
    key = NUMERIC[place]
    ends = [key.least, key.most] if key.most and key.least else [TINY, key.most or HUGE]
    return [f"{place}={[end] if place == 'domain.cells' else end}" for end in ends]


# The largest degrees and counts of time cells are ordinary runs, which only take long.
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("place", [place for place in NUMERIC if not place.startswith(("discretization", "output"))])
def test_a_key_at_its_extremes_is_solved_or_refused(place, tmp_path):
    (tmp_path / "square.off").write_text("OFF\n4 1 0\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n4 0 1 2 3\n")
    densities = "".join(f"[[density]]\nexpression = '2 {sign} tanh(x)'\n" for sign in "+-")
    domain = DOMAINS.get(place, "cells = [4]")
    (tmp_path / "run.toml").write_text(f"{densities}[discretization]\ndegree = 2\ntime_cells = 1\n[domain]\n{domain}")
    for override in extremes(place):
        assert_solved_or_refused(tmp_path / "run.toml", [override])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "override",
    [
        *extremes("solver.accuracy"),
        *extremes("density.mass"),
        *(f"domain.bounds=[[0, 1], [0, {side}]]" for side in (TINY, 1e-30, 1e30, HUGE)),
        f"domain.bounds=[[0, {TINY}], [0, {TINY}]]",
    ],
)
def test_pixels_at_the_extremes_are_solved_or_refused(override, tmp_path):
    for name, values in (("a", 1 + X), ("b", 2 - X)):
        np.save(tmp_path / name, np.outer(values, values))
    (tmp_path / "run.toml").write_text("[[density]]\nfile = 'a.npy'\n[[density]]\nfile = 'b.npy'")
    if "accuracy" in override:
        # Planning is enough, since it cuts the pixels as finely as it may.
        assert prepare(fb.load_config(tmp_path / "run.toml", [override]), MPI.COMM_SELF).plan.memory < 1e10
    else:
        assert_solved_or_refused(tmp_path / "run.toml", [override])


def test_a_very_thin_box_keeps_a_pixel_across_on_every_level():
    pixels = PixelGrid((64, 4), (1.0, 1e-12), MPI.COMM_SELF)
    grids = PixelHierarchy(pixels, (0, 1), pixels.shape, pixels.shape, 0.0, True).levels(2, ThreadPool(1))
    assert [grid.shape for grid in grids] == [(16, 1), (32, 1), (64, 4)]


def test_a_mobility_too_deep_to_differentiate_is_refused():
    mobility = "2 + " + "sin(" * 199 + "rho" + ")" * 199
    with pytest.raises(fb.InputError, match="too deeply to be differentiated"):
        fb.barycenter(["1 + x", "2 - x"], cells=[2], degree=2, time_cells=1, mobility=mobility)
