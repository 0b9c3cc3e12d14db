"""Files of earlier versions, made by stored/make.py."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

import fenicsbary as fb
from fenicsbary.pipeline import prepare, run
from fenicsbary.results import checkpoint, summary

STORED = Path(__file__).with_name("stored")
FOLDERS = sorted(STORED.glob("format-*"))


def exact(folder):
    """J and the barycenter's cumulative mass at the pixels' ends, by the quantile functions."""
    ends, levels = np.linspace(0, 1, 25), (np.arange(10**4) + 0.5) / 10**4
    a, b = (np.interp(levels, np.append(0, np.load(f).cumsum() / 24), ends) for f in folder.glob("density_*.npy"))
    return np.mean((a - b) ** 2) / 8, np.interp(ends[1:], (a + b) / 2, levels)


def test_todays_formats_are_among_them():
    assert STORED / f"format-{summary.FORMAT}-{checkpoint.FORMAT}" in FOLDERS


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_result_opens(folder):
    result, (objective, cumulative) = fb.load_result(folder), exact(folder)
    assert result.converged and len(result.history) == result.iterations
    assert result.objective == pytest.approx(objective, rel=0.01)
    assert np.asarray(result.barycenter).cumsum() / 24 == pytest.approx(cumulative, abs=0.002)
    assert np.asarray(result.density(0, 0.5)).mean() == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_stored_checkpoint_resumes(folder):
    case = prepare(fb.load_config(folder / "config.toml"), MPI.COMM_WORLD)
    restart = checkpoint.read_checkpoint(folder, case.plan)
    result = run(case, resume=restart)
    assert result.converged and result.history[:10] == restart.history
    # A state that was misread would throw the objective off, however well the run recovered.
    assert result.history[10].objective == pytest.approx(fb.load_result(folder).history[10].objective, rel=0.01)
    assert result.objective == pytest.approx(exact(folder)[0], rel=0.01)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_checkpoint_brings_the_method_and_grid_that_its_config_left_open(folder, tmp_path):
    files = "".join(f'[[density]]\nname = "{i}"\nfile = "{folder}/density_{i}.npy"\n' for i in (1, 2))
    (tmp_path / "run.toml").write_text(files)
    keys = checkpoint.checkpoint_keys(folder, MPI.COMM_WORLD)
    case = prepare(fb.load_config(tmp_path / "run.toml"), MPI.COMM_WORLD, keys)
    result = run(case, resume=checkpoint.read_checkpoint(folder, case.plan))
    assert result.converged and result.summary["method"] == "fast"
    assert result.objective == pytest.approx(exact(folder)[0], rel=0.01)


@pytest.mark.parametrize("folder", sorted(STORED.glob("format-*/static")), ids=lambda folder: folder.parent.name)
def test_a_stored_static_result_opens_and_its_checkpoint_resumes(folder):
    block = np.zeros((10, 12))
    block[3:7, 4:7] = 1
    case = prepare(fb.load_config(folder / "config.toml"), MPI.COMM_WORLD)
    for result in fb.load_result(folder), run(case, resume=checkpoint.read_checkpoint(folder, case.plan)):
        assert result.converged and result.summary["method"] == "static"
        assert np.abs(np.asarray(result.barycenter) - block).sum() < 0.03 * block.sum()


@pytest.mark.parametrize("folder", sorted(STORED.glob("format-*/growth")), ids=lambda folder: folder.parent.name)
def test_a_stored_march_opens_and_its_checkpoint_resumes(folder):
    case = prepare(fb.load_config(folder / "config.toml"), MPI.COMM_WORLD)
    restart = checkpoint.read_checkpoint(folder, case.plan)
    assert restart.scalars["time steps"] > 1
    for result in fb.load_result(folder), run(case, resume=restart):
        assert result.converged and result.summary["method"] == "static"
        assert result.distance**2 == pytest.approx(0.05 * (5 - 4 * np.cos(31 / 40 * 2**0.5)) / 2, rel=0.03)
        assert result.map(0, [[4.5 / 40, 0.025]])[0, 0] == pytest.approx(35.5 / 40, abs=0.05)
