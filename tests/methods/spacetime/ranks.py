"""Solve PARTITIONED and INEXACT on all ranks, and save their barycenters. Run by test_ranks.py."""

import sys

import numpy as np
from mpi4py import MPI

import fenicsbary as fb

WAVES = ["1 + 0.6*cos(3*x)*cos(2*y)", "1.3 + 0.7*sin(2*x + y)"]
BLOBS = ["exp(-30*((x - 0.3)**2 + (y - 0.4)**2))", "exp(-20*((x - 0.7)**2 + (y - 0.6)**2))"]
SQUARE = {"bounds": [[0, 1]] * 2, "cells": [4, 3], "degree": 2, "time_cells": 2}
CUBE = {"bounds": [[0, 1]] * 3, "cells": [3, 2, 2], "degree": 2, "time_cells": 2}
SPHERE = {"domain": "sphere", "cells": [2], "degree": 2, "time_cells": 2}
# Two modes, so that three ranks must share them.
FEW_MODES = {"time_degree": 1, "time_cells": 1, "mass": 1}

PARTITIONED = {
    "box": (BLOBS, SQUARE | {"cells": [8, 6], "degree": 4, "alpha": 2, "beta": 1e-3}),
    "periodic volume": (WAVES, CUBE | {"periodic": [True, False, True], "mass": 1}),
    "surface": (WAVES, SPHERE | {"cells": [4], "degree": 4, "time_cells": None, "mass": 1}),
    "obstacle": (
        [f"({b})*(abs(x - 0.5) > 0.25 or y > 0.34)" for b in WAVES],
        SQUARE | {"obstacle": "abs(x - 0.5) < 0.25 and y < 0.33", "mass": 1},
    ),
    "two cells": (["1 + x", "2 - x"], {"bounds": [[0, 1]], "cells": [2]}),
    "two cells by cholesky": (["1 + x", "2 - x"], {"bounds": [[0, 1]], "cells": [2], "linear_solver": "cholesky"}),
    "distance in slabs": (WAVES, CUBE | FEW_MODES),
    "distance on one batch of factors": (WAVES, SPHERE | FEW_MODES),
}
RIVALS = {
    f"{name} by {solver}": (WAVES, domain | {"alpha": 1} | options)
    for name, domain in (("square", SQUARE), ("cube", CUBE), ("sphere", SPHERE))
    for solver, options in {
        "tensor": {"linear_solver": "tensor", "tolerance": 1e-5},
        "cholesky": {"linear_solver": "cholesky", "tolerance": 1e-5},
        "gamg": {"linear_solver": "gamg", "tolerance": 1e-5},
        "paper": {"method": "paper", "tolerance": 4e-6 if name == "sphere" else 1e-6},
    }.items()
    if (name, solver) != ("sphere", "tensor")
}
# GAMG's coarse grids depend on the partition. Its messages are many, so the paper's method stops early.
INEXACT = {name: RIVALS[name] for name in ("square by gamg", "cube by gamg")} | {
    name: (WAVES, options | {"tolerance": 0, "max_iterations": 10})
    for name, (_, options) in RIVALS.items()
    if name.endswith("paper")
}


def solve(name, densities, options):
    is_distance = name.startswith("distance")
    result = fb.distance(*densities, **options) if is_distance else fb.barycenter(densities, **options)
    assert result.converged or options.get("tolerance") == 0, name
    field = result.density(0, 0.5) if is_distance else result.barycenter
    return np.append(field, [result.objective, result.iterations])


if __name__ == "__main__":
    results = {name: solve(name, *problem) for name, problem in (PARTITIONED | INEXACT).items()}
    if MPI.COMM_WORLD.rank == 0:
        np.savez(sys.argv[1], **results)
