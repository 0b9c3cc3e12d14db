import subprocess
import sys

import pytest

import fenicsbary as fb
from fenicsbary.runtime.backend import load_dolfinx, unjoined_tasks

POOLS = """
import multiprocessing, numpy as np, fenicsbary as fb

def objective(mass):
    return fb.barycenter(["1 + x", "2 - x"], bounds=[[0, 1]], cells=[4], mass=mass).objective

if __name__ == "__main__":
    for method in ("spawn", "fork", "fork"):
        with multiprocessing.get_context(method).Pool(1) as pool:
            once, twice = pool.map(objective, [1, 2])
        if method == "fork":  # The second time, the parent has started MPI and PETSc.
            assert np.isclose(twice, 2 * objective(1), rtol=1e-3)
        assert np.isclose(twice, 2 * once, rtol=1e-3)
"""


def test_the_workers_of_a_pool_solve_and_end_in_silence(tmp_path):
    (script := tmp_path / "pools.py").write_text(POOLS)
    process = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=280)
    assert (process.returncode, process.stderr) == (0, "")


def test_other_versions_of_dolfinx_are_named(monkeypatch):
    load_dolfinx()
    monkeypatch.setattr("dolfinx.__version__", "0.9.0")
    with pytest.raises(ImportError, match=r"0\.9\.0 is too old"):
        load_dolfinx.__wrapped__()
    monkeypatch.setattr("dolfinx.__version__", "1.0.0.dev0")
    with pytest.warns(UserWarning, match=r"not tested with DOLFINx 1\.0"):
        load_dolfinx.__wrapped__()
    monkeypatch.setitem(sys.modules, "dolfinx", None)
    with pytest.raises(ImportError, match=r"cannot be loaded.*\n.*install\.md"):
        load_dolfinx.__wrapped__()


@pytest.mark.parametrize(
    ("variables", "size", "is_refused"),
    [
        ("SLURM_STEP_NUM_TASKS=4 SLURM_NTASKS=4 SLURM_PROCID=0 SLURM_STEP_ID=0", 1, True),
        ("SLURM_NTASKS=4 SLURM_PROCID=0 SLURM_STEP_ID=3", 1, True),
        ("SLURM_NTASKS=4 SLURM_PROCID=2", 1, True),
        ("SLURM_STEP_NUM_TASKS=4 SLURM_NTASKS=4", 4, False),
        ("SLURM_STEP_NUM_TASKS=1 SLURM_NTASKS=4 SLURM_STEP_ID=0", 1, False),
        ("SLURM_NTASKS=4 SLURM_PROCID=0", 1, False),  # a batch script
        ("SLURM_NTASKS=4 SLURM_PROCID=0 SLURM_STEP_ID=4294967290", 1, False),  # salloc's shell
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=40000", 1, False),  # srun --pty
        ("SLURM_STEP_NUM_TASKS=4 PMI_SIZE=1", 1, False),  # mpirun -n 1
    ],
)
def test_copies_that_srun_started_are_told_from_serial_runs(monkeypatch, variables, size, is_refused):
    monkeypatch.setattr("os.environ", dict(pair.split("=") for pair in variables.split()))
    assert bool(unjoined_tasks(size)) == is_refused


def test_python_warns_of_such_copies(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    with pytest.warns(UserWarning, match="srun started 4 tasks"):
        fb.barycenter(["1 + x", "2 - x"], bounds=[[0, 1]], cells=[4])
