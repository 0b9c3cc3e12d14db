import resource
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import fenicsbary.results.root_writer
from fenicsbary import InputError
from fenicsbary.api.arguments import config_of
from fenicsbary.config import check_config
from fenicsbary.methods.protocols import Progress, Record
from fenicsbary.pipeline import prepare, run
from fenicsbary.results.checkpoint import read_checkpoint, remove_checkpoint, write_checkpoint

A, B = 1 + np.random.default_rng(0).random((2, 8, 6))
OPTIONS = {"degree": 2, "cells": [2, 1], "time_cells": 1, "tolerance": 0, "max_iterations": 12}

PARALLEL = f"""
from pathlib import Path
import numpy as np
from mpi4py import MPI
from fenicsbary.api.arguments import config_of
from fenicsbary.config import check_config
from fenicsbary.pipeline import prepare, run
from fenicsbary.results.checkpoint import write_checkpoint

arrays = 1 + np.random.default_rng(0).random((2, 8, 6))
case = prepare(check_config(config_of(arrays, [], None, {OPTIONS!r})), MPI.COMM_WORLD)

def observer(progress):
    if stop := progress.level == progress.levels and len(progress.history) == 5:
        write_checkpoint(Path(), progress)
    return stop

assert run(case, observer).summary["status"] == "interrupted"
"""


def case_of(densities=(A, B), weights=None, **options):
    return prepare(check_config(config_of(densities, [], None, OPTIONS | options, weights)), MPI.COMM_SELF)


def write(directory, case, count=7, width=3):
    """Cell n holds the number n."""
    history = [Record(1, 0.1, 0.2, 0.3, 0.4)]
    restart = SimpleNamespace(
        scalars={"sigma": 1 / 3},
        history=history,
        read=lambda ids: {"u": ids[:, None, None] * np.ones((2, width)), "v": -1.0 * ids},
    )
    ids = np.random.default_rng(count).permutation(count)
    write_checkpoint(directory, Progress(case.plan, 1, 1, history, 1.0, 0.1, lambda: restart, ids, count))


def read(directory, case):
    return read_checkpoint(directory, case.plan)


@pytest.fixture(scope="module")
def case():
    return case_of()


def test_a_checkpoint_from_three_ranks_ends_on_one_like_an_unbroken_run(mpirun, tmp_path, case):
    stopped = mpirun(3, "-c", PARALLEL, cwd=tmp_path)
    assert stopped.returncode == 0, stopped.stderr
    restart = read(tmp_path, case)
    assert len(restart.history) == 5
    resumed, unbroken = run(case, resume=restart), run(case)
    assert resumed.iterations == unbroken.iterations == 12
    assert resumed.barycenter.values == pytest.approx(unbroken.barycenter.values, rel=1e-6)


@pytest.mark.parametrize("rule", [{"tolerance": 0.5}, {"max_iterations": 6}])
def test_a_resumed_run_with_nothing_left_to_do_ends_like_the_interrupted_one(tmp_path, rule):
    """The checkpoint holds a relaxed state, which is negative here and there."""
    blocks = np.kron(np.eye(2), np.ones(4)).repeat(6).reshape(2, 8, 6)
    case = case_of(blocks)

    def observer(progress):
        if stop := progress.level == progress.levels and len(progress.history) == 6:
            write_checkpoint(tmp_path, progress)
        return stop

    interrupted, looser = run(case, observer), case_of(blocks, **rule)
    resumed = run(looser, resume=read(tmp_path, looser))
    assert resumed.iterations == 6 and resumed.barycenter.values.min() >= 0
    assert resumed.barycenter.values == pytest.approx(interrupted.barycenter.values, abs=1e-12)


@settings(max_examples=15)
@given(st.lists(st.integers(0, 19), max_size=30), st.integers(1, 400))
def test_any_cells_are_read_back_whatever_the_size_of_the_pieces(tmp_path_factory, case, ids, piece_bytes):
    directory = tmp_path_factory.mktemp("rows")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fenicsbary.results.root_writer, "PIECE_BYTES", piece_bytes)
        write(directory, case, 20)
        restart = read(directory, case)
        state = restart.read(np.array(ids, dtype=np.int64))
    assert (state["u"].shape, state["u"][:, 1, 2].tolist(), (-state["v"]).tolist()) == ((len(ids), 2, 3), ids, ids)
    assert (restart.scalars, restart.history) == ({"sigma": 1 / 3}, (Record(1, 0.1, 0.2, 0.3, 0.4),))


def test_another_problem_is_refused_by_what_differs(tmp_path, case):
    write(tmp_path, case)
    nudged = B.copy()
    nudged[3, 2] *= 1 + 1e-5
    for message, other in {
        r"density\.1\.weight was 1\.0 and is 2\.0": case_of(weights=[2, 1]),
        r"discretization\.time_cells was 1 and is 2": case_of(time_cells=2),
        r"reaction\.alpha was 0\.0 and is 0\.1": case_of(alpha=0.1),
        r"domain\.bounds was": case_of(bounds=[[0, 1], [0, 1]]),
        r"problem: the values of density\.2 changed\.": case_of((A, B[::-1])),
        r"values of density\.2 changed": case_of((A, nudged)),
    }.items():
        with pytest.raises(InputError, match=message):
            read(tmp_path, other)


def test_round_off_and_other_stopping_or_output_are_the_same_problem(tmp_path, case):
    write(tmp_path, case)
    other = case_of((A * (1 + 1e-14), B), tolerance=1e-5, max_iterations=99, snapshots=3, names=["p", "q"])
    assert len(read(tmp_path, other).history) == 1


def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, case):
    write(tmp_path, case)
    before, limits = (tmp_path / "checkpoint.h5").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**22, limits[1]))
    try:
        with pytest.raises(InputError, match="Free some space"):
            write(tmp_path, case, width=10**5)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_a_missing_newer_or_foreign_checkpoint_is_named_and_kept(tmp_path, case):
    path = tmp_path / "checkpoint.h5"
    with pytest.raises(InputError, match="no checkpoint"):
        read(tmp_path, case)
    write(tmp_path, case)
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = 99
    with pytest.raises(InputError, match="has format 99"):
        read(tmp_path, case)
    remove_checkpoint(tmp_path, MPI.COMM_SELF)
    assert not path.exists()

    with h5py.File(path, "w") as file:
        file["weights"] = [1.0]
    theirs = path.read_bytes()
    for use in (read, write):
        with pytest.raises(InputError, match="not a checkpoint"):
            use(tmp_path, case)
    remove_checkpoint(tmp_path, MPI.COMM_SELF)
    assert path.read_bytes() == theirs
