"""Large boxes of pixels, which are stored lean. Here a few hundred pixels count as large."""

import shutil
import subprocess

import numpy as np
import pytest
import pyvista

import fenicsbary as fb
from fenicsbary.results import layout
from tests.methods.static.specimens import gaussian

pytestmark = pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")

SHAPES = {"plane": (24, 15), "volume": (16, 9, 11)}
BOUNDS, MOVE = [[-1, 1], [0, 1], [2, 3.5]], np.array([0.4, 0, -0.1])
PARAVIEW = """
import sys
from paraview import simple
for path in sys.argv[1:]:
    for reader in (simple.XDMFReader(FileNames=[path]), simple.Xdmf3ReaderS(FileName=[path])):
        reader.UpdatePipeline(0.5)
        names = sorted(reader.CellData.keys() + reader.PointData.keys())
        print("read", *names, *reader.GetDataInformation().GetBounds()[:4])
"""


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, results = tmp_path_factory.mktemp("lean"), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "LARGE", 100)
        for name, shape in SHAPES.items():
            inputs = [gaussian(np.add((0.3, 0.45, 0.55), step), [0.09] * 3, *shape) for step in (0, MOVE)]
            results[name] = fb.barycenter(inputs, bounds=BOUNDS[: len(shape)], names=["a", "b"], snapshots=3, mass=1)
            results[name].save(folder / name, plots=False)
    return folder, results


@pytest.mark.parametrize("name", SHAPES)
def test_pyvista_finds_each_value_at_its_place(saved, name):
    reader, field = pyvista.get_reader(saved[0] / name / "solution.xdmf"), saved[1][name].density(0, 0.5)
    reader.set_active_time_value(0.5)
    grid, d = reader.read(), len(SHAPES[name])
    cells = grid.find_closest_cell(field.points)
    assert grid.cell_centers().points[cells] == pytest.approx(field.points, abs=1e-6)
    assert grid["rho_a"][cells] == pytest.approx(field.values, rel=1e-6, abs=1e-30)
    half_way = (MOVE * np.diff(BOUNDS)[:, 0] / 2)[:d]
    assert (field.weights @ grid["momentum_a"][cells])[:d] == pytest.approx(half_way, abs=0.005)
    assert grid["displacement_a"][grid.find_closest_point((-0.4, 0.45, 2.8))][:d] == pytest.approx(half_way, abs=0.02)


@pytest.mark.parametrize("name", SHAPES)
def test_a_loaded_result_has_what_the_file_leaves_out(saved, name):
    live, stored = saved[1][name].barycenter, fb.load_result(saved[0] / name).barycenter
    for member in "values", "points", "weights":
        assert np.array_equal(getattr(stored, member), getattr(live, member))
    assert np.array_equal(stored, live)
    assert stored.to_pyvista().cell_centers().points == pytest.approx(live.points)


@pytest.mark.skipif(not shutil.which("pvpython"), reason="needs ParaView")
def test_paraview_reads_them(saved, tmp_path):
    (tmp_path / "read.py").write_text(PARAVIEW)
    command = ["pvpython", tmp_path / "read.py", *(saved[0] / name / "solution.xdmf" for name in SHAPES)]
    done = subprocess.run(command, capture_output=True, text=True)
    lines = [line.split()[1:] for line in done.stdout.splitlines() if line.startswith("read")]
    fields = ["barycenter", *(f"{kind}_{name}" for kind in ("displacement", "momentum", "rho") for name in "ab")]
    assert [line[:-4] for line in lines] == [fields] * 4, done.stderr
    assert np.array([line[-4:] for line in lines], dtype=float) == pytest.approx(
        np.tile([-1, 1, 0, 1], (4, 1)), abs=1e-6
    )
