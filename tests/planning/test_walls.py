"""Leaks, against geometry: a wall is tight if no two open cells on its two sides touch."""

import re
from pathlib import Path

import numpy as np
import pytest
import pyvista
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from PIL import Image

import fenicsbary as fb
from fenicsbary.api.arguments import checked_config
from fenicsbary.densities.inputs import load_inputs
from fenicsbary.domain.space import create_space
from fenicsbary.planning import walls
from fenicsbary.planning.obstacles import leak_of, obstacle_defect
from tests.cases import surveyed

ROOT = Path(__file__).parents[2]


def word(obstacle, cells=None, domain=None, comm=MPI.COMM_SELF, **options):
    """The warning, and the data."""
    place = {"cells": cells} | ({} if domain else {"bounds": [[0, 1]] * len(cells)})
    config = checked_config(["1", "1"], [], domain, {"obstacle": obstacle, "degree": 3} | place | options)
    survey = surveyed(config, comm)
    inputs = load_inputs(survey)
    leak = leak_of(inputs, create_space(inputs.data.points))
    return obstacle_defect(leak, inputs.data, survey.config.domain) or "", inputs.data


def advised(text):
    return [int(n) for n in re.search(r"domain.cells = \[(.*?)\]", text)[1].split(",")]


@settings(max_examples=25)
@given(st.floats(0, np.pi), st.floats(0.03, 0.3), st.floats(-0.05, 0.05), st.integers(8, 14))
def test_a_straight_wall_is_reported_if_its_sides_touch_and_is_tight_on_the_advised_grid(angle, width, shift, n):
    normal = np.array([np.cos(angle), np.sin(angle)])
    wall = f"abs({normal[0]}*(x - 0.5) + {normal[1]}*(y - 0.5) - {shift}) < {width / 2}"

    def look(cells):
        text, data = word(wall, cells)
        side = (data.points.x[..., :2] - 0.5) @ normal - shift
        sides = np.zeros((2, cells[0] + 1, cells[1] + 1), dtype=bool)
        i, j = np.unravel_index(data.points.domain.cell_ids, cells)
        for vertices, sign in zip(sides, (1, -1)):
            reached = (sign * side >= width / 2).any(axis=1)
            for a, b in np.ndindex(2, 2):
                vertices[i[reached] + a, j[reached] + b] = True
        return text, sides.all(axis=0).any()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(walls, "_PROBES", 2**16)
        text, touch = look([n, n])
        assert bool(text) == touch
        if touch:
            assert look(advised(text)) == ("", False)
            assert advised(text)[0] < 1 + 1.4 * 2 * abs(normal).sum() / width


@pytest.mark.parametrize(
    ("obstacle", "cells", "options"),
    [
        ("0.5 < x < 0.6", [10], {}),
        ("0.5 < x < 0.625 and y < 0.8", [8, 8], {}),
        ("hypot(x - 0.5, y - 0.5) < 0.2", [12, 12], {}),
        ("hypot(x - 0.51, y - 0.47) < 0.06", [12, 12], {}),
        ("abs(x - 0.5) + abs(y - 0.5) < 0.3", [11, 11], {}),
        ("x < 0.125", [8, 8], {"periodic": [True, True]}),
        ("hypot(hypot(x - 0.5, y - 0.5), z - 0.5) < 0.3", [6, 6, 6], {}),
        ("abs(z) < 0.4", [6], {"domain": "sphere"}),
    ],
)
def test_a_tight_obstacle_gets_no_warning(obstacle, cells, options):
    assert word(obstacle, cells, **options)[0] == ""


@pytest.mark.parametrize(
    ("obstacle", "cells", "options"),
    [
        ("0.52 < x < 0.55", [10], {}),
        ("0.52 < x < 0.53", [8, 8], {}),  # between the Gauss points
        ("abs(hypot(x - 0.5, y - 0.5) - 0.3) < 0.04", [8, 8], {}),
        ("x < 0.04 or x > 0.96", [8, 4], {"periodic": [True, False]}),
        ("abs(x + y + z - 1.5) < 0.3", [5, 5, 5], {}),
        ("abs(z - 0.3) < 0.12", [4], {"domain": "sphere"}),
    ],
)
def test_a_thin_wall_is_closed_by_the_cells_that_the_warning_names(obstacle, cells, options):
    assert word(obstacle, advised(word(obstacle, cells, **options)[0]), **options)[0] == ""


def test_a_wall_thinner_than_the_probes_is_still_seen():
    assert advised(word("abs(x + 0.37*y - 0.7) < 1e-4", [8, 8])[0])[0] > 5000


def test_cells_that_meet_at_corners_are_no_wall():
    assert "on any grid" in word("floor(8*x) == floor(8*y)", [8, 8])[0]


def test_an_obstacle_that_misses_the_domain_is_named():
    assert "no effect" in word("x > 2", [4])[0]


def test_a_line_of_single_pixels_is_seen_though_it_blocks_no_point(tmp_path):
    pixels = np.full((128, 128), 255, dtype=np.uint8)
    pixels[:, 70] = 0
    Image.fromarray(pixels).save(tmp_path / "wall.png")
    text, data = word(tmp_path / "wall.png", [8, 8])
    assert not data.blocked.any() and "near (0.55" in text and 256 <= advised(text)[0] < 360


def test_on_a_mesh_the_cure_is_to_refine():
    mesh = {"mesh": pyvista.Plane(i_resolution=6, j_resolution=6).triangulate()}
    times = int(re.search(r"domain.refine = (\d)", word("abs(x - 0.03) < 0.04", domain=mesh)[0])[1])
    assert word("abs(x - 0.03) < 0.04", domain=mesh | {"refine": times})[0] == ""
    assert word("hypot(x, y) < 0.3", domain=mesh)[0] == ""


def test_python_shows_the_warning_at_the_users_line():
    with pytest.warns(UserWarning, match=r"near \(0.53.* too thin") as caught:
        fb.distance("x < 0.3", "x > 0.7", obstacle="0.52 < x < 0.55", bounds=[[0, 1]], cells=[10], tolerance=1)
    assert caught[0].filename == __file__


def same_on_all_ranks():
    for obstacle, cells, options in [
        ("abs(x + 0.4*y - 0.7) < 0.1", [8, 8], {}),
        ("hypot(x - 0.5, y - 0.5) < 0.2", [12, 12], {}),
        ("0.52 < x < 0.55", [2], {}),
        ("abs(z - 0.3) < 0.12", [4], {"domain": "sphere"}),
    ]:
        alone, together = (word(obstacle, cells, comm=comm, **options)[0] for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
        assert alone.partition("\n")[2] == together.partition("\n")[2], (alone, together)


def test_three_ranks_find_the_same(mpirun):
    process = mpirun(3, "-m", "mpi4py", "-c", "from tests.planning.test_walls import *; same_on_all_ranks()", cwd=ROOT)
    assert process.returncode == 0, process.stderr
