"""What "converged" means: each example with its defaults, against a run with several times the iterations.

python benchmarks/accuracy.py [--times 5] [NAME ...]
"""

import argparse
import logging

from cases import EXAMPLES, config
from convergence import fixed_count, l1_error, plan_of
from mpi4py import MPI

from fenicsbary.solver.driver import solve


def row(name: str, times: int) -> str:
    """A distance has no ϱ, so its density at t = ½ stands in."""
    plan = plan_of(config(name))
    solution = solve(plan)
    density = (lambda s: s.density(0.5)) if plan.model.is_distance else (lambda s: s.barycenter)
    status, iterations, objective, found = solution.status, solution.iterations, solution.objective, density(solution)
    del solution
    further = fixed_count(plan, times * iterations)
    errors = l1_error(plan, found, density(further)), abs(objective / further.objective - 1)
    return f"| `{name}` | {status} | {iterations} | {further.iterations} | {errors[0]:.2%} | {errors[1]:.2%} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=sorted(path.stem for path in EXAMPLES.glob("*.toml")))
    parser.add_argument("--times", type=int, default=5)
    arguments = parser.parse_args()
    logging.getLogger("fenicsbary").setLevel(logging.ERROR)
    for name in arguments.names:
        line = row(name, arguments.times)
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)
