"""The content of summary.json and history.csv."""

import json
import math
import platform
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fenicsbary.errors import InputError
from fenicsbary.methods.protocols import Record, Solution, aim

FORMAT = 3


def summarise(solution: Solution, seconds: float, version: str) -> dict[str, Any]:
    """Collective, and the same on every rank."""
    plan, barycenter = solution.plan, solution.barycenter
    config, inputs, points = plan.config, plan.inputs, plan.data.points
    total, iterating = points.comm.bcast((seconds, float(solution.seconds)))
    constraint, optimality = solution.residuals
    return {
        "format": FORMAT,
        "version": version,
        "status": solution.status,
        "iterations": len(solution.history),
        "ranks": points.comm.size,
        "objective": _number(solution.objective),
        "distance": _number(solution.distance),
        "masses": {
            "inputs": [float(mass) for mass in inputs.masses],
            "barycenter": None if barycenter is None else _number(float(points.integrate(barycenter))),
        },
        "size": {"space_points": points.count, "time_points": int(plan.time_points), "densities": len(config.density)},
        "grid": {"cells": config.domain.cells and list(config.domain.cells), **vars(config.discretization)},
        "seconds": {"total": total, "setup": total - iterating, "iterations": iterating},
        "kind": config.problem.kind,
        "names": [table.name for table in config.density],
        "method": config.solver.method,
        "linear_solver": config.solver.linear_solver,
        "tolerance": _tolerance(solution),
        "accuracy": aim(config),
        "errors": {
            name: float(error) for name, error in (solution.errors._asdict() | {"total": solution.errors.total}).items()
        },
        "residuals": {"constraint": _number(constraint), "optimality": _number(optimality)},
        "libraries": _libraries(),
    }


def summary_text(summary: dict[str, Any]) -> str:
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"


def history_text(history: Sequence[Record]) -> str:
    rows = [Record._fields, *((int(record.iteration), *map(float, record[1:])) for record in history)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def require_known_format(path: Path, found: int, known: int) -> None:
    if found > known:
        raise InputError(
            f"{path} has format {found}, and this fenicsbary reads formats up to {known}.\n"
            "  Upgrade fenicsbary to open it."
        )


def _tolerance(solution: Solution) -> float:
    """The tolerance that was set. A run that stops on its estimated error has none, and reports one that it has met."""
    config = solution.plan.config
    if config.solver.tolerance is not None:
        return config.solver.tolerance
    # Residuals this small end a run whatever its estimated error is. It also keeps an exact answer from reporting 0,
    # which stands for a fixed count.
    least = float(f"{aim(config) / 300:.2g}")
    if solution.status != "converged":
        return least
    # The factor makes the rounding to two digits go upwards.
    return max(least, float(f"{1.06 * max(solution.residuals):.2g}"))


def _number(value: float | None) -> float | None:
    """JSON has no NaN."""
    return float(value) if value is not None and math.isfinite(value) else None


def _libraries() -> dict[str, str]:
    # Asked of the modules, since a cluster's own builds have no package metadata. Those not loaded were not used.
    names = ("dolfinx", "basix", "ufl", "ffcx", "petsc4py", "mpi4py", "numpy", "scipy", "numba")
    versions = {name: str(sys.modules[name].__version__) for name in names if name in sys.modules}
    vendor, release = MPI.get_vendor()
    return {"python": platform.python_version(), "mpi": f"{vendor} {'.'.join(map(str, release))}"} | versions
