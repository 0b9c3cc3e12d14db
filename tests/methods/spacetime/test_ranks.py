"""One answer, whatever the ranks, the threads, the method and the φ solver."""

import numpy as np
import pytest

from tests.methods.spacetime import ranks as problems
from tests.verification.truth import l1


@pytest.fixture(scope="module")
def partitioned(mpirun, tmp_path_factory):
    def run(ranks):
        file = tmp_path_factory.mktemp("ranks") / "results.npz"
        process = mpirun(ranks, problems.__file__, file)
        assert process.returncode == 0, process.stderr[-3000:]
        return dict(np.load(file))

    alone = {name: problems.solve(name, *p) for name, p in (problems.PARTITIONED | problems.INEXACT).items()}
    return alone, run(2), run(3)


@pytest.mark.parametrize("name", problems.PARTITIONED)
def test_one_two_and_three_ranks_agree(partitioned, name):
    one, *others = (results[name] for results in partitioned)
    for other in others:
        assert l1(other[:-2], one[:-2]) < 1e-5
        assert other[-2:] == pytest.approx(one[-2:], rel=1e-6)


@pytest.mark.parametrize("name", problems.INEXACT)
def test_with_gamg_they_agree_as_far_as_it_solves(partitioned, name):
    one, *others = (results[name] for results in partitioned)
    for other in others:
        assert l1(other[:-2], one[:-2]) < 5e-5
        assert other[-2] == pytest.approx(one[-2], rel=1e-5)


@pytest.mark.parametrize("name", [name for name in problems.RIVALS if not name.endswith("cholesky")])
def test_the_methods_and_the_potential_solvers_agree(name):
    found, direct = (problems.solve(key, *problems.RIVALS[key]) for key in (name, name.split()[0] + " by cholesky"))
    assert l1(found[:-2], direct[:-2]) < 1e-3
    assert found[-2] == pytest.approx(direct[-2], rel=1e-3)


@pytest.mark.parametrize("domain", [{"bounds": [[0, 1]] * 2, "cells": [8, 8]}, {"domain": "sphere", "cells": [3]}])
def test_threads_agree(domain, monkeypatch):
    results = []
    monkeypatch.setattr("fenicsbary.runtime.threads.ThreadPool.for_size", lambda pool, _: pool)
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results.append(problems.solve("", problems.WAVES, domain | {"degree": 4, "time_cells": 2, "mass": 1}))
    assert l1(*results) < 1e-8
