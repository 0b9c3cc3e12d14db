"""Start MPI and share the cores out, before any numerical library loads."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from fenicsbary.errors import InputError
from fenicsbary.runtime.backend import unjoined_tasks

if TYPE_CHECKING:
    from mpi4py import MPI

_THREAD_COUNTS = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# MPICH's ranks spin while they wait, and would starve the ones that they wait for. These make them sleep after a while.
# Without the last one they only call sched_yield, which gives nothing to a rank in another session, as each rank is.
YIELDING = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "50",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
}


def launcher_rank() -> int:
    """This process's rank, without starting MPI."""
    # srun numbers its tasks also where the user has made them separate runs, each of which speaks for itself.
    is_separate = "SLURM_PROCID" in os.environ and not unjoined_tasks(world_size=1)
    return _first_set("OMPI_COMM_WORLD_RANK", "PMI_RANK", *(() if is_separate else ("PMIX_RANK", "SLURM_PROCID")))


def start_mpi() -> "MPI.Intracomm":
    if (ranks_per_core := _first_set("MPI_LOCALNRANKS") / min(len(_allowed_cores()), _quota())) > 1:
        os.environ.update(YIELDING | dict(os.environ))
        # MPICH sleeps for as short as Linux lets it. Many ranks that wake so often would still fill the cores.
        with suppress(OSError):
            Path("/proc/self/timerslack_ns").write_text(str(round(30_000 * ranks_per_core)))
    # PETSc would put its own handler, which aborts, in the place of ours for SIGTERM.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"
    under_open_mpi = "OMPI_COMM_WORLD_SIZE" in os.environ
    import mpi4py

    if under_open_mpi:
        # Starting MPICH here would abort, so look before starting.
        mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    if under_open_mpi and MPI.get_vendor()[0] != "Open MPI":
        raise _mismatch("Open MPI's mpirun", MPI.get_vendor()[0])
    if not MPI.Is_initialized():
        MPI.Init_thread()
    if MPI.COMM_WORLD.size == 1 < _first_set("PMI_SIZE"):
        raise _mismatch("another MPI's mpirun", MPI.get_vendor()[0])
    if message := unjoined_tasks(MPI.COMM_WORLD.size):
        raise InputError(message)
    _set_thread_counts(MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED))
    return MPI.COMM_WORLD


def _mismatch(launcher: str, library: str) -> InputError:
    own = Path(sys.executable).with_name("mpirun")
    cure = f"{own} -n N {sys.executable} -m fenicsbary ..." if own.exists() else f"the mpirun that came with {library}."
    return InputError(f"{launcher} started this run, but mpi4py is built on {library}.\n  Use {cure}")


def _set_thread_counts(node: "MPI.Comm") -> None:
    mine = _allowed_cores()
    # Ranks may be bound to cores of their own, or all share the node's.
    share = min(len(set().union(*node.allgather(mine))), _quota()) / node.size
    node.Free()
    threads = _first_set(*_THREAD_COUNTS[:2]) or max(1, min(len(mine), int(share)))
    for name in _THREAD_COUNTS:
        os.environ[name] = os.environ.get(name) or str(threads)


def _allowed_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def _quota() -> float:
    """The cores' worth of time that a container may use. It sees all of the host's."""
    with suppress(OSError, ValueError):
        allowed, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return int(allowed) / int(period)
    return math.inf


def _first_set(*names: str) -> int:
    """The first of these environment variables that holds a count, else 0."""
    return next((int(value) for name in names if (value := os.environ.get(name, "")).isdecimal()), 0)
