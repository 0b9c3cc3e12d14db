"""Run as a program under mpirun, this file makes its checks on every rank."""

import contextlib
import gc
import traceback
from unittest.mock import patch

import numpy as np
import pytest
from mpi4py import MPI

import fenicsbary as fb

X = (np.arange(48) + 0.5) / 48
QUICK = {"tolerance": 0, "max_iterations": 2, "degree": 2, "time_cells": 1}


def bump(centre):
    return np.exp(-80 * (X - centre) ** 2)


def any_failure_on_one_rank_ends_the_call_on_all(world):
    last, pair = world.rank == world.size - 1, [bump(0.3), bump(0.7)]

    class Unpicklable(Exception):
        def __init__(self, first, second):
            super().__init__(f"{first} and {second}")

    def failing(name, error, rank):
        return patch(name, side_effect=error) if world.rank == rank % world.size else contextlib.nullcontext()

    with pytest.raises(fb.InputError, match="not a list"):
        fb.barycenter(None if last else pair)
    with pytest.raises(fb.InputError, match="takes a config"):
        fb.solve("run.toml") if last else fb.barycenter(pair)
    for place, error, rank in [
        ("fenicsbary.api.arguments.check_config", KeyboardInterrupt, -1),
        ("fenicsbary.densities.survey.read_content", MemoryError, 0),
        ("fenicsbary.methods.choice.build_model", MemoryError, -1),
        ("fenicsbary.pipeline.summarise", OSError, 1),
    ]:
        with failing(place, error, rank), pytest.raises(error) as caught:
            fb.barycenter(pair, **QUICK)
        assert world.rank == rank % world.size or f"on rank {rank % world.size}" in caught.value.__notes__[0]
    with (
        failing("fenicsbary.methods.choice.build_model", Unpicklable(1, 2), 0),
        pytest.raises(Exception, match="1 and 2"),
    ):
        fb.barycenter(pair, **QUICK)
    result = fb.barycenter(pair, **QUICK)
    with pytest.raises(ValueError, match="xyz"):
        result.plot("picture.xyz")
    for call in (
        lambda: result.density(5 if last else 0, 0.5),
        lambda: result.map(0, "points" if last else [[0.3]]),
        lambda: result.gradient("nobody" if last else 0),
        lambda: result.save(None if last else "never written"),
        lambda: fb.coordinates(None if last else pair[0], pair),
    ):
        with pytest.raises((fb.InputError, TypeError)):
            call()
    assert world.allgather(fb.barycenter(pair, **QUICK).objective) == [result.objective] * world.size


def no_communicator_is_left_behind(world):
    def spare():
        """How many more MPI will give, which is about 2000 with MPICH."""
        gc.collect()
        copies = []
        with contextlib.suppress(MPI.Exception):
            while len(copies) < 5000:
                copies.append(MPI.COMM_SELF.Dup())
        for copy in copies:
            copy.Free()
        return len(copies)

    def solve_some(count):
        for number in range(count):
            domain = {"type": "sphere", "cells": [1]} if number % 2 else {"bounds": [[0, 1]], "cells": [3]}
            cycle = [fb.barycenter(["2 + x", "2 - x"], domain=domain, **QUICK)]
            cycle.append(cycle)
            if number % world.size == world.rank:
                gc.collect(1)

    solve_some(2)
    before = spare()
    solve_some(6)
    assert spare() == before


def test_the_api_works_on_three_ranks(mpirun):
    run = mpirun(3, "-W", "ignore:the error is about", __file__)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", ""), run.stderr


if __name__ == "__main__":
    try:
        any_failure_on_one_rank_ends_the_call_on_all(MPI.COMM_WORLD)
        with patch("fenicsbary.methods.spacetime.stages.MOST_COARSE_ITERATIONS", 5):  # Every level is still built.
            no_communicator_is_left_behind(MPI.COMM_WORLD)
    except BaseException:
        traceback.print_exc()
        MPI.COMM_WORLD.Abort(1)
