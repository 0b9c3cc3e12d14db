"""What the program says of a problem, and of how its run ended."""

import signal
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fenicsbary.cli.progress import duration
from fenicsbary.pipeline import Case
from fenicsbary.problem.config import SolverTable


def size(case: Case, ranks: int) -> str:
    config, plan = case.config, case.plan
    domain, elements, solver = config.domain, config.discretization, config.solver
    tables = (*config.density, *config.target)
    cells, points = plan.data.points.domain.cell_count, plan.data.points.count
    grid = " × ".join(map(str, domain.cells)) if domain.cells and domain.type != "sphere" else f"{cells:,}"
    return _table(
        f"the input is good: a {config.problem.kind} problem",
        {
            "masses": ", ".join(f"{table.name} {mass:.4g}" for table, mass in zip(tables, case.inputs.masses)),
            "space": f"{domain.type}, {grid} cells of degree {elements.degree}: {points:,} points",
            "time": f"{elements.time_cells} cells of degree {elements.time_degree}: {plan.time_points} points",
            "method": solver.method + (f", with the {solver.linear_solver} solver" if solver.method == "fast" else ""),
            "memory": f"{_bytes(plan.memory)} in all, on {ranks} rank{'s' * (ranks > 1)}",
            "results": _near(config.output.directory or Path()),
        },
    )


def closing(summary: Mapping[str, Any], directory: Path, pictures: Sequence[Path]) -> str:
    ending = {"converged": "converged", "max_iterations": "stopped", "interrupted": "interrupted"}[summary["status"]]
    numbers = {
        "objective": summary["objective"],
        "distance": summary["distance"],
        "mass": summary["masses"]["barycenter"],
    }
    count = summary["iterations"]
    return _table(
        f"{ending} after {count} iteration{'s' * (count != 1)}, in {duration(summary['seconds']['total'])}",
        {name: f"{value:.6g}" for name, value in numbers.items() if value is not None}
        | {"results": _near(directory)}
        | ({"picture": _near(pictures[0])} if pictures else {}),
    )


def shortfall(solver: SolverTable, error: float, is_saved: bool) -> str:
    measure = "L1 change" if solver.method == "paper" else "residual"
    more = f"--set solver.max_iterations={4 * solver.max_iterations}"
    cure = f"Carry on with --resume {more}" if is_saved else f"Run it with {more}"
    other = 'use solver.method = "fast"' if solver.method == "paper" else "raise solver.tolerance"
    return (
        f"not converged in {solver.max_iterations} iterations: the {measure} is {error:.2g}, "
        f"and the tolerance {solver.tolerance:g}. The results are written all the same.\n  {cure}, or {other}."
    )


def interruption(number: int, is_saved: bool) -> str:
    cure = "Run the same command with --resume to carry on." if is_saved else "No checkpoint holds this iterate."
    return f"interrupted by {signal.Signals(number).name}.\n  {cure}"


def _table(title: str, rows: Mapping[str, str]) -> str:
    return "\n".join([title, *(f"  {name:10} {value}" for name, value in rows.items())])


def _bytes(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:.2f} GB"


def _near(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
