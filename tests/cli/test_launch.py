import os
import subprocess
import sys

import pytest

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


def test_a_fault_on_one_rank_stops_them_all_with_its_traceback(mpirun):
    script = (
        "import sys; from fenicsbary.cli import commands, main\n"
        "commands.execute = lambda arguments, comm, signals: comm.Barrier() if comm.rank == 0 else 1 / 0\n"
        "sys.exit(main(['run.toml']))"
    )
    process = mpirun(2, "-c", script)
    assert process.returncode == 1 and process.stderr.count("ZeroDivisionError") == 1
