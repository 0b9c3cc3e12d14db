"""Time the iterations of one problem in a process of its own, and print the figures as JSON.

python benchmarks/probe.py ITERATIONS NAME [KEY=VALUE ...]
"""

import json
import logging
import os
import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from unittest.mock import patch

from fenicsbary.cli.launch import YIELDING


def probe(
    name: str, overrides: Sequence[str] = (), iterations: int = 12, ranks: int = 1, threads: int = 1
) -> dict[str, float]:
    command = [sys.executable, __file__, str(iterations), name, *overrides]
    return json.loads(launch(command, ranks, threads).splitlines()[-1])


def launch(command: Sequence[str], ranks: int = 1, threads: int = 1) -> str:
    """The standard output."""
    counts = dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    crowded = YIELDING if ranks > len(os.sched_getaffinity(0)) else {}
    mpirun = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)]
    environment = os.environ | counts | crowded
    return subprocess.run([*mpirun, *command], env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def peak_bytes() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def main(iterations: int, name: str, overrides: list[str]) -> None:
    import numpy as np
    from cases import config
    from mpi4py import MPI

    from fenicsbary.methods.protocols import Progress
    from fenicsbary.pipeline import prepare

    logging.getLogger("fenicsbary").setLevel(logging.ERROR)
    comm, stamps = MPI.COMM_WORLD, []
    plan = prepare(config(name, [*overrides, "solver.tolerance=0", f"solver.max_iterations={iterations}"]), comm).plan

    def stamp(progress: Progress) -> bool:
        if progress.level == progress.levels:
            stamps.append(time.perf_counter())
        return False

    with patch("fenicsbary.methods.spacetime.stages.MOST_COARSE_ITERATIONS", 20):  # They are not what is timed.
        solution = plan.solve(stamp)
    peak, points, species = comm.allreduce(peak_bytes()), plan.data.points, len(plan.model.species)
    unit = points.count * plan.time_points
    figures = {
        "seconds": float(np.median(np.diff(stamps))),
        "peak": peak,
        "estimate": plan.memory,
        "state": 8 * unit * (species * (1 + points.domain.dimension) + len(plan.model.reactions)),
        "points": unit,
        "objective": solution.objective,
    }
    del solution
    if comm.size == 1:
        stream, passes = np.ones(unit * species * (1 + points.domain.dimension)), []
        for _ in range(15):
            start = time.perf_counter()
            stream *= 1.0000001
            passes.append(time.perf_counter() - start)
        figures["pass"] = float(np.median(passes))
    if comm.rank == 0:
        print(json.dumps(figures))


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2], sys.argv[3:])
