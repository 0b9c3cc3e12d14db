"""The memory that this machine has, and the refusal of a run that needs more. It never changes what is solved."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil
from mpi4py import MPI

from fenicsbary.errors import InputError

# What each rank holds before it solves anything: Python, DOLFINx, numba and the compiled kernels.
BYTES_PER_RANK = 300e6


def bytes_available(comm: MPI.Intracomm) -> float:
    """Over the nodes of `comm`, counting what its ranks hold already. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    process = psutil.Process()
    free = float(psutil.virtual_memory().available + node.allreduce(process.memory_info().rss))
    share = min(free, cgroup_limit()) / node.size
    node.Free()
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        share = min(share, limit - process.memory_info().vms + process.memory_info().rss)
    return float(comm.size * comm.allreduce(share, MPI.MIN))


def cgroup_limit(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> float:
    """What a container or a batch scheduler allows, in either version of cgroups. A parent's limit counts too."""
    limits = [math.inf]
    for line in membership.read_text().splitlines() if membership.exists() else ():
        _, controllers, name = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            own, file = Path(name.lstrip("/")), "memory.limit_in_bytes" if controllers else "memory.max"
            for group in (own, *own.parents):
                with suppress(OSError, ValueError):
                    limits.append(float((root / controllers / group / file).read_text()))
    return min(limits)


def fitting_cells(
    cells: tuple[int, ...], needed: Callable[[tuple[int, ...]], float], available: float
) -> list[int] | None:
    """The most cells, in the proportions of `cells`, whose `needed` bytes leave a fifth of the memory free."""
    trials = (tuple(max(1, int(n * 0.9**step)) for n in cells) for step in range(1, 400))
    return next((list(trial) for trial in trials if needed(trial) < 0.8 * available), None)


def refusal(needed: float, available: float, size: str, cure: str) -> InputError:
    return InputError(
        f"the run needs about {needed / 1e9:.3g} GB {size}, but only {available / 1e9:.3g} GB of memory is available."
        f"\n  {cure}; more nodes bring more memory."
    )
