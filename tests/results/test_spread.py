"""The ranks share the making of the files, which must not show in them."""

import h5py
import numpy as np
import pytest
from mpi4py import MPI

from tests.results import spread

pytestmark = pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    spread.save_all(folder := tmp_path_factory.mktemp("spread"), MPI.COMM_SELF)
    return folder


def fields(folder):
    """Where DOLFINx numbers the cells and vertices, they are sorted by their places."""
    with h5py.File(folder / "solution.h5") as file, np.load(folder / "barycenter.npz") as flat:
        names = []
        file.visit(names.append)
        kinds = ("rho", "momentum", "displacement", "frames", "maps/gradient", "shaped")
        found = {n: file[n][()] for n in names if n.startswith(kinds) and isinstance(file[n], h5py.Dataset)}
        for name in found if "points" in file else ():
            if not name.startswith("shaped"):
                places = file["mesh/vertices" if name.startswith("displacement") else "points"][()]
                found[name] = found[name][np.lexsort(places.round(9).T)]
        return found | {name: flat[name][np.lexsort(flat["points"].round(9).T)] for name in flat}


def test_rows_go_round_on_one_rank():
    spread.check_exchanges(MPI.COMM_SELF)


def test_the_files_of_three_ranks_are_those_of_one(serial, mpirun, tmp_path):
    process = mpirun(3, spread.__file__, tmp_path)
    assert process.returncode == 0, process.stderr
    for case in spread.CASES:
        many, one = fields(tmp_path / case), fields(serial / case)
        assert many.keys() == one.keys() and abs(one["displacement/0"]).max() > 0.05
        for name, values in one.items():
            tolerance = (2e-3 if name.startswith("frames") else 1e-4) * float(abs(values).max())
            np.testing.assert_allclose(many[name], values, 0, tolerance, err_msg=f"{case}: {name}")
