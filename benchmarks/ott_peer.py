"""OTT-JAX's barycenter on a grid. It runs in an environment of its own: see docs/performance.md."""

import json
import sys
import time

import jax
import numpy as np
from ott.geometry.grid import Grid
from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
from ott.solvers.linear.discrete_barycenter import FixedBarycenter


def run(inputs: np.ndarray, exact: np.ndarray, debiased: bool, epsilon: float, most: int) -> tuple[str, float, float]:
    """Compilation is not timed."""
    solver = FixedBarycenter(threshold=1e-4, max_iterations=most, debiased=debiased)
    histograms = jax.numpy.asarray(np.maximum(inputs.reshape(len(inputs), -1), 1e-30))

    def solve(a: jax.Array) -> jax.Array:
        return solver(FixedBarycenterProblem(Grid(grid_size=exact.shape, epsilon=epsilon), a)).histogram

    compiled = jax.jit(solve).lower(histograms).compile()
    start = time.perf_counter()
    found = np.asarray(compiled(histograms))
    setting = f"{'debiased' if debiased else 'plain'}, ε = {epsilon}, ≤ {most} iterations"
    return setting, time.perf_counter() - start, float(np.abs(found / found.sum() - exact.ravel()).sum())


if __name__ == "__main__":
    case = np.load(sys.argv[1])
    for setting in json.loads(sys.argv[2]):
        print(json.dumps(run(case["inputs"], case["exact"], *setting)))
