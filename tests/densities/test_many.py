"""The work of preparing a run grows in proportion to the number of densities."""

import cProfile
import pstats
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

from fenicsbary.config import check_config
from fenicsbary.densities.box import placement
from fenicsbary.pipeline import prepare
from fenicsbary.problem.config import Config, DensityTable, ReactionTable, SolverTable
from fenicsbary.problem.model import build_model


def work(count, method, file):
    """The calls made, and the boxes that NumPy took the hull of."""
    config = Config(tuple(DensityTable(f"d{i}", file=file) for i in range(count)), solver=SolverTable(method))
    hull, sizes = placement._hull, []

    def counted(boxes):
        sizes.append(len(boxes := list(boxes)))
        return hull(boxes)

    with mock.patch.object(placement, "_hull", counted), cProfile.Profile() as profile:
        prepare(check_config(config), MPI.COMM_SELF)
    return np.array([pstats.Stats(profile).total_calls, sum(sizes)])


@pytest.mark.parametrize("method", ["static", "fast"])
def test_each_further_density_costs_the_same_work(method, tmp_path):
    np.save(tmp_path / "a.npy", np.arange(1.0, 9))
    _, few, more, most = (work(count, method, tmp_path / "a.npy") for count in (2, 2, 42, 82))
    assert (most - more <= 1.05 * (more - few)).all()


@pytest.mark.parametrize("network", ["cycle", "complete", "growth"])
def test_densities_that_do_not_react_need_no_matrix_of_reactions(network):
    config = Config((DensityTable("", "x"),) * 200, reaction=ReactionTable(network=network))
    tracemalloc.start()
    model = build_model(config)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not model.reactions and peak < 8 * 200**2
