"""Many ranks against one, as a check of correctness: mpirun -n 64 python benchmarks/ranks.py"""

import numpy as np
from mpi4py import MPI

import fenicsbary as fb

DENSITIES = ["1 + 0.6*cos(3*x)*cos(2*y)", "1.3 + 0.7*sin(2*x + y + z)"]
DOMAINS = {
    "box": {"bounds": [[0, 1]] * 3, "cells": [6, 5, 5], "degree": 3},
    "surface": {"domain": "sphere", "cells": [6], "degree": 2},
}

if __name__ == "__main__":
    world = MPI.COMM_WORLD
    for name, domain in DOMAINS.items():
        options = domain | {"time_cells": 2, "alpha": 1, "tolerance": 2e-3}
        many = fb.barycenter(DENSITIES, **options)
        if world.rank == 0:
            one = fb.barycenter(DENSITIES, comm=MPI.COMM_SELF, **options)
            difference = np.abs(np.subtract(many.barycenter, one.barycenter)).sum() / np.sum(one.barycenter)
            print(f"{name}: {many} on {world.size} ranks, {one} on one; L1 difference {difference:.1e}", flush=True)
