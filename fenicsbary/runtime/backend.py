"""Loading MPI and DOLFINx, and saying what is wrong with them or with the way that they were started."""

import os
import re
import signal
from contextlib import suppress
from functools import cache

from fenicsbary.errors import InstallError, warn

TESTED = (0, 11)


@cache
def load_dolfinx() -> None:
    cure = f"Install DOLFINx {TESTED[0]}.{TESTED[1]}, with PETSc: see docs/install.md."
    try:
        from mpi4py import MPI  # noqa: F401
        import dolfinx
    except ImportError as error:
        raise InstallError(f"DOLFINx cannot be loaded: {error}.\n  {cure}") from error
    version = tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2]))
    if version < TESTED:
        raise InstallError(f"DOLFINx {dolfinx.__version__} is too old for fenicsbary.\n  {cure}")
    if version > TESTED:
        warn(f"fenicsbary is not tested with DOLFINx {dolfinx.__version__}, and may fail.\n  {cure}")
    try:
        from petsc4py import PETSc  # noqa: F401
    except ImportError as error:
        raise InstallError(f"PETSc cannot be loaded: {error}.\n  {cure}") from error
    # PETSc takes these over, and reports as a crash the way that a process pool ends its workers.
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGPIPE, signal.SIGQUIT):
        with suppress(ValueError, TypeError):  # Off the main thread, or the handler is not Python's.
            signal.signal(number, signal.getsignal(number))


def unjoined_tasks(world_size: int) -> str | None:
    """A message, if srun started several tasks that MPI did not join."""
    variables = os.environ
    tasks = variables.get("SLURM_STEP_NUM_TASKS")
    # A batch script sees the job's tasks too, but is task 0 of no step. Slurm's own steps have numbers near 2³².
    is_step = 0 < len(variables.get("SLURM_STEP_ID", "")) < 10 or variables.get("SLURM_PROCID", "0") != "0"
    if tasks is None and is_step:
        tasks = variables.get("SLURM_NTASKS")
    is_meant = variables.keys() & {"PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_PTY_PORT"}
    if world_size > 1 or is_meant or not (tasks and tasks.isdecimal() and int(tasks) > 1):
        return None
    return (
        f"srun started {tasks} tasks, but MPI did not join them, so each would solve the whole problem alone.\n"
        "  Use srun --mpi=pmi2 (see srun --mpi=list), or mpirun. For separate runs, unset SLURM_STEP_NUM_TASKS and "
        "SLURM_NTASKS in each."
    )
