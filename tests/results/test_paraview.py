"""The manual's steps for moving an input in ParaView, on bumps that keep their shape."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import pyvista

import fenicsbary as fb
from fenicsbary.results import layout

pytestmark = [
    pytest.mark.skipif(not shutil.which("pvpython"), reason="ParaView is not installed"),
    pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning"),
]

MANUAL = Path(__file__).parents[2] / "docs/paraview.md"
FOLLOW = """
import sys
from paraview.simple import SaveData, XDMFReader
for folder in sys.argv[1:]:
    SaveData(f"{folder}/moved.vtu", moved(XDMFReader(FileNames=[f"{folder}/solution.xdmf"]), "a"))
"""
SQUARE = [f"max(0, 1 - ((x - {x})**2 + (y - 0.5)**2)/0.2**2)**2" for x in (0.25, 0.75)]
CYLINDER = [f"max(0, 1 - ((atan2(y, x) - {angle})**2 + z**2)/0.6**2)**2" for angle in (-0.7, 0.7)]
BALLS = [f"max(0, 1 - ((x - {x})**2 + (y - 0.5)**2 + (z - 0.5)**2)/0.2**2)**2" for x in (0.25, 0.75)]
CASES = {
    "pixels": (SQUARE, {"method": "static", "cells": [48, 48]}),
    "voxels": (BALLS, {"method": "static", "cells": [24, 24, 24]}),
    "box": (SQUARE, {"cells": [10, 10], "degree": 4, "time_cells": 2}),
    "surface": (CYLINDER, {"domain": "cylinder", "cells": [20, 6], "degree": 4, "time_cells": 2}),
}


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paraview")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "LARGE", 10_000)  # The voxels are then stored as an image, with no mesh.
        for name, (densities, options) in CASES.items():
            fb.barycenter(densities, names=["a", "b"], mass=1, snapshots=2, **options).save(folder / name, plots=False)
    (folder / "steps.py").write_text(re.search(r"```py\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL)[1] + FOLLOW)
    subprocess.run(["pvpython", "steps.py", *CASES], cwd=folder, capture_output=True, timeout=120, check=True)
    return folder


def stretch(grid):
    """The most that an edge grows by, when its ends move by their displacements."""
    edges = grid.extract_all_edges()
    ends = edges.lines.reshape(-1, 3)[:, 1:]
    before, after = (np.diff(x[ends], axis=1) for x in (edges.points, edges.points + edges["displacement_a"]))
    return (np.linalg.norm(after, axis=-1) / np.linalg.norm(before, axis=-1)).max()


@pytest.mark.parametrize("name", CASES)
def test_the_steps_bring_an_input_to_the_barycenter_in_one_piece(followed, name):
    moved, whole = pyvista.read(followed / name / "moved.vtu"), pyvista.read(followed / name / "solution.xdmf")
    barycenter = fb.load_result(followed / name).barycenter
    centre = np.average(barycenter.points, axis=0, weights=barycenter.weights * barycenter.values)
    assert np.average(moved.cell_centers().points, axis=0, weights=moved["rho_a"]) == pytest.approx(centre, abs=0.02)

    start = moved.warp_by_vector("displacement_a", factor=-1)
    assert start["Result"] == pytest.approx(start.points[:, 0], abs=1e-5)
    assert stretch(start) < 2 and stretch(whole) > 5
