"""Files that all ranks make together. Run by test_spread.py, with the folder to save in."""

import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
from mpi4py import MPI

import fenicsbary as fb
from fenicsbary.domain.exchange import window
from fenicsbary.maps import displacements
from fenicsbary.methods.static.pixels import hierarchy
from fenicsbary.results import layout

X, Y, Z = np.indices((21, 9, 10)) + 0.5
BALLS = [1.0 * ((X - x) ** 2 + (Y - 4) ** 2 + (Z - 5) ** 2 < r**2) for x, r in ((3, 3.3), (15, 4.2))]
FIXED = {"method": "static", "tolerance": 0, "max_iterations": 6, "snapshots": 3, "mass": 1}
STEPS = {"degree": 2, "time_cells": 2, "tolerance": 0, "max_iterations": 20, "snapshots": 3, "mass": 1}
DISCS = [ball[:, :, 5] for ball in BALLS]
CASES = {
    "image": (BALLS, FIXED),
    "torus": (BALLS, FIXED | {"periodic": [True, False, True]}),
    "ring": (DISCS, FIXED | {"periodic": [True, False], "network": "growth", "alpha": 2}),
    "plane": (DISCS, FIXED),
    "growth": (DISCS, FIXED | {"network": "growth", "alpha": 2}),
    "box": (DISCS, STEPS | {"cells": [6, 3]}),
}


def save_all(folder, comm):
    with patch.object(layout, "LARGE", 1000), patch.object(hierarchy, "VALUES_PER_RANK", 1):
        for name, (densities, options) in CASES.items():
            fb.barycenter(densities, comm=comm, **options).save(folder / name, plots=False)


def check_exchanges(comm):
    """Against the whole array, for runs that may be empty and windows that may go round several times."""
    rng = np.random.default_rng(0)
    for _ in range(30):
        runs = np.array([0, *np.sort(rng.integers(0, 8, comm.size - 1)), 7])
        whole, mine = rng.normal(size=(7, 2)), slice(*runs[comm.rank :][:2])
        windows = [range(*np.sort(rng.integers(-9, 16, 2))) for _ in range(comm.size)]
        wanted = windows[comm.rank]
        assert np.array_equal(window(comm, whole[mine], wanted), whole.take(np.array(wanted, int), axis=0, mode="wrap"))


if __name__ == "__main__":
    check_exchanges(MPI.COMM_WORLD)
    displacements._SLAB = 1
    save_all(Path(sys.argv[1]), MPI.COMM_WORLD)
