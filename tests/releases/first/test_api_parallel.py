"""Run as a program under mpirun, this file makes its checks on every rank."""

import tempfile
import traceback

import numpy as np
import pytest
from mpi4py import MPI
import dolfinx

import fenicsbary as fb

X = (np.arange(48) + 0.5) / 48
QUICK = {"tolerance": 0, "max_iterations": 2, "degree": 2, "time_cells": 1}


def bump(centre):
    return np.exp(-80 * (X - centre) ** 2)


def sub_communicators_solve_their_own_problems(world):
    colour = world.rank % 2
    comm = world.Split(colour)
    result = fb.barycenter([bump(0.3), bump(0.5 + 0.2 * colour)], comm=comm)
    assert result.summary["ranks"] == comm.size
    if comm.rank == comm.size - 1:
        assert np.asarray(result.barycenter) == pytest.approx(bump(0.4 + 0.1 * colour), abs=0.03)
    with tempfile.TemporaryDirectory() as folder:
        files = result.save(folder := comm.bcast(folder), plots=False)
        assert all(file.exists() for file in files)
        assert np.array_equal(fb.load_result(folder).barycenter, result.barycenter)
        comm.barrier()
    assert (result.plot() is None) == (comm.rank > 0)
    with pytest.raises(fb.InputError, match="other ranks"):
        fb.barycenter([bump(0.3), bump(0.5)], initial=result)
    comm.Free()


def one_rank_speaks_for_all(world):
    last, pair = world.rank == world.size - 1, [bump(0.3), bump(0.7)]
    assert fb.barycenter(pair, callback=(lambda history: True) if last else None).summary["status"] == "interrupted"
    with pytest.raises(ZeroDivisionError if last else RuntimeError, match="division by zero"):
        fb.barycenter(pair, callback=lambda history: 0 / (not last))
    with pytest.raises(fb.InputError, match="degree"):
        fb.barycenter(pair, degree=0 if last else 2)


def a_distributed_mesh_is_saved_whole(world):
    mesh = dolfinx.mesh.create_unit_square(world, 4, 3)
    x, y, _ = mesh.geometry.x.T
    result = fb.barycenter([1 + x, 1 + y], domain=mesh, **QUICK)
    nodes = mesh.geometry.index_map()
    with tempfile.TemporaryDirectory() as folder:
        result.save(folder := world.bcast(folder), plots=False)
        whole = np.asarray(fb.load_result(folder).barycenter)
        again = fb.solve(fb.load_config(f"{folder}/config.toml"))
    assert np.array_equal(whole[slice(*nodes.local_range)], np.asarray(result.barycenter)[: nodes.size_local])
    assert again.objective == pytest.approx(result.objective, rel=1e-5)


def test_the_api_works_on_three_ranks(mpirun):
    run = mpirun(3, __file__)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", ""), run.stderr


if __name__ == "__main__":
    try:
        sub_communicators_solve_their_own_problems(MPI.COMM_WORLD)
        one_rank_speaks_for_all(MPI.COMM_WORLD)
        a_distributed_mesh_is_saved_whole(MPI.COMM_WORLD)
    except BaseException:
        traceback.print_exc()
        MPI.COMM_WORLD.Abort(1)
