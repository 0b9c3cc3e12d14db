import json
import os
import subprocess
import sys

import pytest

PROGRAM = [sys.executable, "-m", "fenicsbary"]
MONITORED = ["--set=solver.linear_solver=gamg", "--set=solver.petsc_options.ksp_monitor=true"]
SHORT = ["run.toml", "--set=solver.max_iterations=2"]


def run(arguments, redirection="", **options):
    command = ["sh", "-c", f'exec "$@" {redirection}', "sh", *PROGRAM, *arguments]
    return subprocess.run(command, text=True, timeout=200, **dict.fromkeys(("stdout", "stderr"), -1) | options)


@pytest.fixture
def unread():
    """A pipe whose reader has left."""
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.fixture
def folder(tmp_path, two_blobs):
    (tmp_path / "run.toml").write_text(two_blobs)
    return tmp_path


def iterations(folder):
    return json.loads((folder / "run/summary.json").read_text())["iterations"]


@pytest.mark.parametrize("arguments", [["--help"], ["example", "maze"]])
def test_an_answer_that_nobody_reads_is_no_error(arguments, unread):
    for process in (run(arguments, stdout=unread), run(arguments, ">&-")):
        assert (process.returncode, process.stderr) == (0, "")


def test_an_error_that_nobody_reads_keeps_its_status_and_stays_out_of_the_answer(unread):
    for process in (run(["--no-such-option"], stderr=unread), run(["--no-such-option"], "2>&-")):
        assert (process.returncode, process.stdout) == (2, "")


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="no /dev/full")
def test_an_answer_that_does_not_fit_on_the_disk_is_an_error():
    process = run(["example", "maze"], "> /dev/full")
    assert process.returncode == 2 and process.stderr.startswith("error: cannot write to standard output")


def test_a_run_that_nobody_reads_saves_its_results_though_petsc_prints(folder, unread):
    assert run([*SHORT, *MONITORED], cwd=folder, stdout=unread, stderr=unread).returncode == 3
    assert iterations(folder) == 2


def test_the_monitor_of_petsc_comes_before_the_summary(folder):
    lines = run([*SHORT, *MONITORED], cwd=folder).stdout.splitlines()
    assert "KSP Residual norm" in lines[1] and lines[-1].split() == ["results", "run"]


def test_ranks_with_closed_streams_save_their_results(folder, mpirun):
    launch = "import os, sys; os.close(1); os.close(2); os.execv(sys.executable, sys.argv[1:])"
    assert mpirun(2, "-c", launch, *PROGRAM, *SHORT, cwd=folder).returncode == 3
    assert iterations(folder) == 2
