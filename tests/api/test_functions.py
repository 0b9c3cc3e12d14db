"""What needs internal names. The other tests of the interface are in releases/."""

import doctest
import gc
import importlib

import numpy as np
import psutil
import pytest

import fenicsbary as fb

QUICK = {"tolerance": 0, "max_iterations": 3}


def bump(shape, centre, width=0.08):
    x = (np.indices(shape).T + 0.5) / max(shape)
    return np.exp(-((x - centre) ** 2).sum(axis=-1) / (2 * width**2)).T


@pytest.mark.parametrize(
    "module", ["api.functions", "api.barycentric", "results.field", "results.load", "results.result"]
)
def test_the_docstrings_examples_hold(module):
    failed, attempted = doctest.testmod(importlib.import_module(f"fenicsbary.{module}"))
    assert attempted and not failed


def test_a_hundred_solves_leave_memory_flat(monkeypatch):
    monkeypatch.setattr("fenicsbary.methods.spacetime.stages.MOST_COARSE_ITERATIONS", 5)  # Every level is still built.
    a, b = bump((48, 48), 0.4), bump((48, 48), 0.6)

    def memory_after(solves):
        for _ in range(solves):
            result = fb.barycenter([a, b], degree=4, cells=[12, 12], time_cells=2, **QUICK)
        gc.collect()
        return psutil.Process().memory_info().rss, result.summary["size"]

    (before, size), (after, _) = memory_after(10), memory_after(100)
    # Keeping one array of each solve's state would be 30 MB.
    assert after - before < 0.3 * 100 * 8 * np.prod(list(size.values()))
