"""Signals and kills, on real processes."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest

from fenicsbary.methods.spacetime.stages import MOST_COARSE_ITERATIONS

# FENICSBARY_KILLS=20 pytest tests/cli/test_restarts.py
KILLS = int(os.environ.get("FENICSBARY_KILLS", "3"))
LAUNCHER = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
RUN = ["-m", "fenicsbary", "run.toml", "--quiet", "--set", "solver.tolerance=5e-5"]
ENDLESS = ["--set", "solver.tolerance=0", "--set", "solver.max_iterations=1e9"]


@contextmanager
def started(folder, ranks, *arguments):
    """With no launcher for one rank."""
    process = psutil.Popen(
        [*([LAUNCHER, "-n", str(ranks)] if ranks > 1 else []), sys.executable, *RUN, *arguments],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            family = [*reversed(process.children(recursive=True)), process]
            for member in family:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
            process.communicate(timeout=60)


def wait_for_checkpoint(process, path):
    """Until a new one is in place."""

    def stamp():
        return path.stat().st_mtime_ns if path.exists() else None

    before, deadline = stamp(), time.monotonic() + 280
    while stamp() == before:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def assert_same_run(first, second):
    fields = []
    for folder in (first, second):
        with np.load(folder / "barycenter.npz") as saved:
            fields.append((saved["weights"] * saved["values"])[np.argsort(saved["points"][:, 0])])
    assert np.abs(fields[0] - fields[1]).sum() < 1e-6 * fields[0].sum()
    assert summary(first)["iterations"] == summary(second)["iterations"]
    assert summary(first)["status"] == summary(second)["status"] == "converged"


@pytest.fixture(scope="module")
def folder(tmp_path_factory, mpirun, two_blobs):
    folder = tmp_path_factory.mktemp("restarts")
    (folder / "run.toml").write_text(two_blobs)
    assert mpirun(1, *RUN, "--output", "unbroken", cwd=folder).returncode == 0
    return folder


def test_after_kills_at_random_moments_the_run_ends_as_if_unbroken(folder, mpirun):
    generator, out = random.Random(0), folder / "killed"
    shutil.copytree(folder / "unbroken", out)
    for kill in range(KILLS):
        arguments = ["--output", out, "--set", "output.checkpoint_seconds=0", *["--resume"] * (kill > 0)]
        with started(folder, 1 + kill % 2, *arguments) as process:
            wait_for_checkpoint(process, out / "checkpoint.h5")
            # Nearly all of this run's time goes on writing checkpoints.
            time.sleep(generator.uniform(0, 0.05))
        assert_same_run(folder / "unbroken", out)
    assert mpirun(3, *RUN, "--output", out, "--resume", cwd=folder).returncode == 0
    assert summary(out)["ranks"] == 3 and not (out / "checkpoint.h5").exists()
    assert_same_run(folder / "unbroken", out)


@pytest.mark.parametrize(
    ("ranks", "number", "to"),
    [(1, signal.SIGINT, "program"), (2, signal.SIGTERM, "program"), (2, signal.SIGTERM, "one rank")],
)
def test_a_signal_stops_all_ranks_with_a_checkpoint_of_the_last_iteration(folder, tmp_path, ranks, number, to):
    def saved_iteration():
        with h5py.File(tmp_path / "checkpoint.h5") as checkpoint:
            return checkpoint["history"][-1, 0]

    with started(folder, ranks, *ENDLESS, "--output", tmp_path, "--set", "output.checkpoint_seconds=0.2") as process:
        wait_for_checkpoint(process, tmp_path / "checkpoint.h5")
        while saved_iteration() <= MOST_COARSE_ITERATIONS:  # The summary counts the finest level alone.
            wait_for_checkpoint(process, tmp_path / "checkpoint.h5")
        (process if to == "program" else process.children(recursive=True)[-1]).send_signal(number)
        stdout, stderr = process.communicate(timeout=120)
    assert process.returncode == 128 + number, stderr
    assert stdout.count("interrupted") == 1 and stderr.count("--resume") == 1 and "Traceback" not in stderr
    assert (summary(tmp_path)["status"], summary(tmp_path)["iterations"]) == ("interrupted", saved_iteration())
