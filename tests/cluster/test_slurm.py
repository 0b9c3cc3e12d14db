"""docker/slurm.sh, as it is shipped, on two nodes."""

import os
import re
import shlex
import sys
import time
from pathlib import Path

import pytest

from tests.cluster.machines import assert_same_answer, summary, wait_for

SCRIPT = Path(__file__).parents[2] / "docker/slurm.sh"
HELD_AT = 10
ENDED = ("COMPLETED", "FAILED", "TIMEOUT", "CANCELLED", "NODE_FAIL")
CONFIG = """\
domain = { bounds = [[0, 1]], cells = [12] }
discretization = { degree = 4, time_cells = 2 }
density = [{ expression = "exp(-100*(x - 0.3)**2)" }, { expression = "exp(-100*(x - 0.7)**2)" }]
solver = { method = "fast", tolerance = 1e-4 }
output = { plots = false }
"""


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory, mpirun):
    """It also compiles the kernels, which would otherwise use up the job's time."""
    folder = tmp_path_factory.mktemp("unbroken")
    (folder / "run.toml").write_text(CONFIG)
    process = mpirun(1, "-m", "fenicsbary", "run.toml", cwd=folder)
    assert process.returncode == 0, process.stderr
    return folder / "run"


def submit(slurm, folder, *options, config=CONFIG, held=False):
    (folder / "run.toml").write_text(config)
    if held:
        stand_in = shlex.join(["env", "--block-signal=TERM", sys.executable, str(Path(__file__).with_name("held.py"))])
        (folder / "python").write_text(f'#!/bin/sh\nexec {stand_in} "$@"\n')
        (folder / "python").chmod(0o755)
    command = ["sbatch", "--parsable", "--ntasks-per-node=1", *options, SCRIPT, "run.toml"]
    return slurm.run("env", f"PATH={folder}:{os.environ['PATH']}", f"HELD_AT={HELD_AT}", *command, cwd=folder)


def test_a_job_that_meets_its_time_limit_is_requeued_and_ends_as_if_unbroken(slurm, unbroken, tmp_path):
    job = submit(slurm, tmp_path, "--time=1", held=True)
    assert slurm.wait_for_job(job, "REQUEUED", *ENDED)["JobState"] == "REQUEUED"
    stopped = summary(tmp_path / "run")
    assert (stopped["status"], stopped["iterations"], stopped["ranks"]) == ("interrupted", HELD_AT, 2)

    # Slurm makes a requeued job wait two minutes. The test cuts that short, but a node would refuse a job that
    # starts again in the very second in which it ended.
    time.sleep(2)
    slurm.run("scontrol", "update", f"JobId={job}", "StartTime=now")
    slurm.wait_for_job(job, "RUNNING", *ENDED)
    # A run that started afresh would be held and requeued once more.
    ended = slurm.wait_for_job(job, "REQUEUED", *ENDED)
    assert (ended["JobState"], ended["Restarts"]) == ("COMPLETED", "1")
    assert_same_answer(tmp_path / "run", unbroken)
    assert not (tmp_path / "run/checkpoint.h5").exists()

    (seconds,) = re.findall(r"after (\d+) of the job's 60 seconds", (tmp_path / f"slurm-{job}.out").read_text())
    assert 45 <= int(seconds) < 60


def test_bad_input_fails_the_job_with_the_programs_status_and_message(slurm, tmp_path):
    job = submit(slurm, tmp_path, "--time=UNLIMITED", config=CONFIG.replace("degree", "degre"))
    ended = slurm.wait_for_job(job, "REQUEUED", *ENDED)
    assert (ended["JobState"], ended["ExitCode"]) == ("FAILED", "2:0")
    assert (tmp_path / f"slurm-{job}.out").read_text().count("error: run.toml") == 1


def test_a_job_of_five_minutes_gets_to_work_and_leaves_a_checkpoint_when_it_is_cancelled(slurm, unbroken, tmp_path):
    def has_left():
        return not slurm.run("squeue", "--noheader")

    job = submit(slurm, tmp_path, "--time=5", held=True)
    wait_for("the run", lambda: (tmp_path / "held").exists() or has_left())
    assert not (tmp_path / "run/checkpoint.h5").exists()
    slurm.run("scancel", job)
    wait_for("the checkpoint", lambda: (tmp_path / "run/checkpoint.h5").exists() or has_left())
    assert (tmp_path / "run/checkpoint.h5").exists()
