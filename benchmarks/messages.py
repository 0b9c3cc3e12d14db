"""Count what each rank sends in one iteration, and hold a model against the count.

mpirun -n 4 python benchmarks/messages.py CELLS
"""

import json
import logging
import math
import sys
from dataclasses import replace

import numpy as np
from cases import config, grid
from mpi4py import MPI

from fenicsbary.methods.protocols import Progress
from fenicsbary.pipeline import prepare

MODES = 3 * (4 * 4 + 1)  # species × time dofs
SENT = np.zeros(3)  # bytes, messages, reductions


class Counting(MPI.Intracomm):
    """The iteration's only calls. Communicators split from this one are of its class too."""

    def Alltoallv(self, outgoing: list, incoming: list) -> None:
        counts = np.delete(outgoing[1][0] if isinstance(outgoing[1], tuple) else outgoing[1], self.rank)
        SENT[:2] += counts.sum() * outgoing[0].itemsize, np.count_nonzero(counts)
        super().Alltoallv(outgoing, incoming)

    def Allreduce(self, *arguments: object) -> None:
        SENT[2] += 1
        super().Allreduce(*arguments)


def model(cells: int, ranks: int) -> tuple[float, float]:
    """Bytes and messages per rank, for `cells`³ × 4 cells of degree 4, dealt out in runs, in single precision."""
    own = cells**3 / ranks
    dofs = math.prod(4 * min(max(own / cells**axis, 1), cells) + 1 for axis in range(3))
    group = max(ranks / MODES, 1)
    # To the modes and back; then, within a group, from slabs to pencils and back.
    values = 2 * MODES * (dofs * (1 - 1 / ranks) + (4 * cells + 1) ** 3 / ranks * (1 - 1 / group))
    slabs = 1 + 4 * (group - 1) / (4 * cells + 1)
    return 4 * values, 2 * (min(ranks - 1, MODES) * slabs + group - 1)


def main(cells: int) -> None:
    logging.getLogger("fenicsbary").setLevel(logging.ERROR)
    comm, totals = Counting(MPI.COMM_WORLD), []
    plan = prepare(config("gaussians-3d", [*grid(cells, 4), "solver.max_iterations=3"]), comm).plan

    def count(progress: Progress) -> bool:
        if progress.level == progress.levels:  # The short first stage has fewer time points.
            totals.append(SENT.copy())
        return False

    # The finest level alone, since only its messages are wanted.
    replace(plan, scheme=replace(plan.scheme, levels=plan.scheme.levels[-1:])).solve(
        lambda p: count(p) or len(totals) == 3
    )
    mean = MPI.COMM_WORLD.allreduce(totals[2] - totals[1]) / comm.size
    if comm.rank == 0:
        print(json.dumps(mean.tolist()))


if __name__ == "__main__":
    main(int(sys.argv[1]))
