import csv
import json
import shutil
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest
import pyvista

import fenicsbary as fb

NAMES = ['a<b>&"c"', "=1/é $x$"]
SMALL = {"degree": 3, "time_cells": 1, "tolerance": 0, "max_iterations": 4, "snapshots": 3}
DOMAINS = {
    "line": ({"bounds": [[0, 2]], "cells": [2]}, 2, "Length"),
    "square": ({"bounds": [[0, 2], [0, 1]], "cells": [3, 2]}, 2, "Area"),
    "cube": ({"bounds": [[0, 1], [0, 2], [0, 3]], "cells": [2, 1, 2]}, 6, "Volume"),
    "sphere": ({"type": "sphere", "radius": 1, "cells": [2]}, 4 * np.pi, "Area"),
}
FIELDS = {"barycenter", *(f"{kind}_{name}" for kind in ("rho", "momentum") for name in NAMES)}
DENSITIES = ["3 + x + y*z", "3 - x + z"]

PARALLEL = f"""
import resource, sys
from pathlib import Path
from mpi4py import MPI
import fenicsbary as fb
import fenicsbary.results.root_writer

fenicsbary.results.root_writer.PIECE_BYTES = 200
for name, (domain, _, _) in {DOMAINS!r}.items():
    result = fb.barycenter({DENSITIES!r}, domain=domain, names={NAMES!r}, **{SMALL!r})
    files = result.save(name, plots=False)

# A limit on the size of files fails a write as a full disk does.
before = {{file: file.read_bytes() for file in files}}
other = fb.barycenter(["1", "1 + x*x"], domain=domain, **{SMALL!r})
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
for size in (0, 3000, 30000, Path("sphere/solution.h5").stat().st_size - 1000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        other.save("sphere", plots=False)
    except fb.InputError as error:
        assert "cannot write to sphere" in str(error) and "Free some space" in str(error)
    else:
        raise AssertionError("no error")
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert before == {{file: file.read_bytes() for file in files}}
"""

PARAVIEW = """
import json, sys
from paraview import servermanager, simple
for path in sys.argv[1:]:
    for reader in (simple.XDMFReader(FileNames=[path]), simple.Xdmf3ReaderS(FileName=[path])):
        for t in reader.TimestepValues:
            reader.UpdatePipeline(t)
            ranges = {name: reader.CellData[name].GetRange(0) for name in reader.CellData.keys()}
            print(json.dumps([path, t, reader.GetDataInformation().GetNumberOfCells(), ranges]))
"""


@pytest.fixture(scope="module")
def saved(mpirun, tmp_path_factory):
    """From three ranks, one of which has no cell of the line."""
    folder = tmp_path_factory.mktemp("saved")
    run = mpirun(3, "-W", "ignore:the error is about", "-c", PARALLEL, cwd=folder)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", ""), run.stderr
    return folder


def test_a_full_disk_leaves_the_last_result_and_no_litter(saved):
    names = {"summary.json", "solution.xdmf", "solution.h5", "barycenter.npz", "history.csv", "config.toml"}
    assert {path.name for path in (saved / "sphere").iterdir()} == names | {".fenicsbary-files"}
    assert fb.load_result(saved / "sphere").summary["names"] == NAMES


@pytest.mark.parametrize("name", DOMAINS)
def test_pyvista_finds_every_field_at_every_snapshot(saved, name):
    _, measure, size = DOMAINS[name]
    summary = json.loads((saved / name / "summary.json").read_text())
    assert set(pyvista.read(saved / name / "solution.xdmf").cell_data) == FIELDS
    reader = pyvista.get_reader(saved / name / "solution.xdmf")
    assert list(reader.time_values) == [0, 0.5, 1]
    grids = []
    for t in reader.time_values:
        reader.set_active_time_value(t)
        grids.append(grid := reader.read())
        assert set(grid.cell_data) == FIELDS
        assert grid[f"momentum_{NAMES[0]}"].shape == (summary["size"]["space_points"], 3)
        assert grid[f"rho_{NAMES[1]}"].min() >= 0

    # The flat cells of the coarse sphere fall short of it.
    sizes, error = grid.compute_cell_sizes()[size], 0.03 if name == "sphere" else 1e-12
    assert sizes.sum() == pytest.approx(measure, rel=error)
    assert sizes @ grid["barycenter"] == pytest.approx(summary["masses"]["barycenter"], rel=error)
    assert len(np.unique(grid.points.round(9) + 0.0, axis=0)) == grid.n_points
    x, y, z = grid.cell_centers().points.T
    ratio = grids[0][f"rho_{NAMES[0]}"] / (3 + x + y * z)
    assert ratio == pytest.approx(ratio.mean(), rel=0.05)
    assert not np.allclose(grids[0][f"rho_{NAMES[0]}"], grids[1][f"rho_{NAMES[0]}"])


@pytest.mark.skipif(not shutil.which("pvpython"), reason="ParaView is not installed")
def test_paraview_finds_every_field_at_every_snapshot(saved):
    (saved / "look.py").write_text(PARAVIEW)
    command = ["pvpython", "look.py", *(str(saved / name / "solution.xdmf") for name in DOMAINS)]
    run = subprocess.run(command, cwd=saved, capture_output=True, text=True, timeout=120, check=True)
    steps = [json.loads(line) for line in run.stdout.splitlines() if line.startswith("[")]
    assert len(steps) == 2 * 3 * len(DOMAINS)
    for path, t, cells, ranges in steps:
        values = fb.load_result(Path(path).parent).density(0, t).values
        assert (set(ranges), cells) == (FIELDS, len(values))
        assert ranges[f"rho_{NAMES[0]}"] == [values.min(), values.max()]


@pytest.mark.parametrize("name", DOMAINS)
def test_three_ranks_save_what_one_computes(saved, name):
    domain, measure, _ = DOMAINS[name]
    alone, loaded = fb.barycenter(DENSITIES, domain=domain, **SMALL), fb.load_result(saved / name)
    assert np.asarray(loaded.barycenter) == pytest.approx(np.asarray(alone.barycenter), rel=1e-4)
    assert np.asarray(loaded.density(1, 0.5)) == pytest.approx(np.asarray(alone.density(1, 0.5)), rel=1e-4)
    with np.load(saved / name / "barycenter.npz") as file:
        assert file["weights"].sum() == pytest.approx(measure, rel=1e-3)
        moments = file["values"] * file["weights"] @ (1 + file["points"])
    field = alone.barycenter
    assert moments == pytest.approx(field.values * field.weights @ (1 + field.points), rel=1e-4)


def test_the_summary_and_the_history_describe_the_run(saved):
    summary = json.loads((saved / "square" / "summary.json").read_text())
    assert [summary[key] for key in ("format", "status", "iterations", "ranks")] == [3, "max_iterations", 4, 3]
    assert summary["size"] == {"space_points": 54, "time_points": 3, "densities": 2}
    assert summary["masses"]["inputs"] == pytest.approx([8, 4])
    assert summary["libraries"]["numpy"] == np.__version__
    assert summary["version"] == fb.__version__
    with (saved / "square" / "history.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["iteration"] for row in rows] == ["1", "2", "3", "4"]
    assert float(rows[-1]["objective"]) == pytest.approx(summary["objective"])


def test_the_saved_config_has_its_defaults_and_stays_as_it_is_when_run(saved, tmp_path):
    file = shutil.copytree(saved / "square", tmp_path / "copy") / "config.toml"
    text = file.read_text()
    assert tomllib.loads(text)["discretization"] == {"degree": 3, "time_cells": 1, "time_degree": 3}
    config = fb.load_config(file)
    fb.solve(config).save(config.output.directory, plots=False)
    assert [path.read_text() for path in file.parent.glob("*.toml")] == [text]
    assert fb.load_result(file.parent).summary["ranks"] == 1
