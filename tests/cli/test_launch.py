import os
import subprocess
import sys

import pytest

from fenicsbary.cli import main

THREADS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def python(*arguments, **env):
    return subprocess.run(
        [sys.executable, *arguments], env=os.environ | env, capture_output=True, text=True, timeout=60
    )


def test_version_help_and_examples_load_no_numerical_library():
    process = python(
        "-c",
        "import sys; from fenicsbary.cli import main\n"
        "assert [main(a.split()) for a in ('--version', '--help', 'example', 'example maze')] == [0] * 4\n"
        "assert not {'numpy', 'mpi4py', 'dolfinx'} & set(sys.modules)",
    )
    assert (process.returncode, process.stderr) == (0, "")
    assert process.stdout.startswith("fenicsbary 0.") and "--resume" in process.stdout


@pytest.mark.parametrize(("arguments", "status"), [("--version", 0), ("--no-such-option", 2), ("nowhere.toml", 2)])
def test_mpirun_passes_on_the_status_and_one_message(mpirun, arguments, status):
    process = mpirun(3, "-m", "fenicsbary", arguments)
    assert process.returncode == status
    assert len((process.stdout + process.stderr).splitlines()) == (2 if status else 1)


@pytest.mark.parametrize(
    ("ranks", "given", "expected"),
    [
        (1, {}, "6 6 6 6"),
        (2, {}, "3 3 3 3"),
        (2, {"OMP_NUM_THREADS": "5", "MKL_NUM_THREADS": "1"}, "5 5 5 1"),
        (1, {"NUMBA_NUM_THREADS": "4", "OMP_NUM_THREADS": "2"}, "4 2 4 4"),
    ],
)
def test_ranks_share_the_cores_unless_the_user_chose_and_before_numpy_loads(mpirun, ranks, given, expected):
    script = (
        "import os, sys; from fenicsbary.cli import launch\n"
        "os.sched_getaffinity, launch._quota = lambda _: set(range(8)), lambda: 6.5\n"
        "comm = launch.start_mpi(); assert 'numpy' not in sys.modules\n"
        f"counts = comm.gather(' '.join(os.environ[name] for name in {THREADS}))\n"
        "if counts: print(*counts, sep='\\n')"
    )
    process = mpirun(ranks, "-c", script, env=dict.fromkeys(THREADS, "") | given)
    assert process.stdout.splitlines() == [expected] * ranks, process.stderr


def test_the_launcher_of_another_mpi_is_named_once():
    from mpi4py import MPI

    if MPI.get_vendor()[0] == "Open MPI":
        pytest.skip("mpi4py is built on Open MPI")
    first, second = (
        python("-m", "fenicsbary", "run.toml", OMPI_COMM_WORLD_SIZE="2", OMPI_COMM_WORLD_RANK=rank) for rank in "01"
    )
    assert (first.returncode, second.returncode, second.stderr) == (2, 2, "")
    assert first.stderr.startswith("error: Open MPI's mpirun") and "\n  Use " in first.stderr


@pytest.mark.parametrize("waiting", ["barrier()", "bcast(0)"])
def test_a_fault_on_one_rank_stops_them_all_with_its_traceback(mpirun, waiting):
    """No word reaches a rank inside a barrier, as none does inside DOLFINx."""
    is_deaf = waiting == "barrier()"
    script = (
        "import sys, types; from fenicsbary import cli; from fenicsbary.runtime import ranks\n"
        f"ranks.PATIENCE = {0.1 if is_deaf else 60}\n"
        f"def execute(arguments, comm, signals): 1 / 0 if comm.rank else comm.{waiting}\n"
        "sys.modules['fenicsbary.cli.commands'] = types.SimpleNamespace(execute=execute)\n"
        "sys.exit(cli.main(['run.toml']))"
    )
    process = mpirun(2, "-c", script)
    assert process.returncode == 1 and process.stderr.count("ZeroDivisionError") == 1 and "in execute" in process.stderr
    assert ("ending all of them" in process.stderr) == is_deaf


def test_tasks_of_srun_that_mpi_did_not_join_are_refused_once():
    first, second = (
        python("-m", "fenicsbary", "run.toml", SLURM_STEP_NUM_TASKS="2", SLURM_PROCID=task) for task in "01"
    )
    assert (first.returncode, second.returncode, second.stderr) == (2, 2, "")
    assert first.stderr.startswith("error: srun started 2 tasks") and "--mpi=pmi2" in first.stderr


def test_an_old_dolfinx_is_named_without_a_traceback(tmp_path, two_blobs):
    (tmp_path / "dolfinx.py").write_text("__version__ = '0.9.0'")
    (tmp_path / "run.toml").write_text(two_blobs)
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    process = python("-m", "fenicsbary", tmp_path / "run.toml", PYTHONPATH=path)
    assert (process.returncode, len(process.stderr.splitlines())) == (2, 2)
    assert process.stderr.startswith("error: DOLFINx 0.9.0 is too old")


@pytest.mark.parametrize("more", [{}, {"PMIX_RANK": "2"}])
def test_a_task_of_srun_that_runs_on_its_own_speaks(more, monkeypatch, capsys):
    for name, value in ({"SLURM_PROCID": "2", "SLURM_STEP_ID": "0"} | more).items():
        monkeypatch.setenv(name, value)
    for is_separate in (True, False):
        assert (main(["--version"]), main(["--no-such-option"])) == (0, 2)
        assert [bool(text) for text in capsys.readouterr()] == [is_separate] * 2
        monkeypatch.setenv("SLURM_NTASKS", "4")


@pytest.mark.skipif(not os.path.exists("/proc/self/timerslack_ns"), reason="needs Linux")  # noqa: PTH110
def test_ranks_that_outnumber_the_cores_sleep_while_they_wait(mpirun):
    script = (
        "import os, resource, time; from fenicsbary.cli import launch\n"
        "for name in launch.YIELDING: del os.environ[name]\n"
        "launch._quota = lambda: 0.1\n"
        "comm = launch.start_mpi(); comm.Barrier(); before = resource.getrusage(0).ru_nvcsw\n"
        "time.sleep(0.5 * (comm.rank == 0)); comm.Barrier()\n"
        "if comm.rank: print(resource.getrusage(0).ru_nvcsw - before)"
    )
    process = mpirun(2, "-c", script)
    # A rank that spins never gives up its core of its own accord.
    assert int(process.stdout) >= 10, process.stderr
