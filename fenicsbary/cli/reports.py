"""What the program says of a problem, and of how its run ended."""

import signal
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fenicsbary.cli.progress import duration
from fenicsbary.methods.protocols import Plan


def size(plan: Plan, ranks: int) -> str:
    config = plan.config
    return _table(
        f"the input is good: a {config.problem.kind} problem",
        {
            "masses": ", ".join(f"{table.name} {mass:.4g}" for table, mass in zip(config.density, plan.inputs.masses)),
            **plan.describe(),
            "memory": f"{_bytes(plan.memory)} in all, on {ranks} rank{'s' * (ranks > 1)}",
            "results": _near(config.output.directory or Path()),
        },
    )


def closing(summary: Mapping[str, Any], directory: Path, pictures: Sequence[Path]) -> str:
    ending = summary["status"].replace("max_iterations", "stopped")
    numbers = {
        "objective": summary["objective"],
        "distance": summary["distance"],
        "mass": summary["masses"]["barycenter"],
    }
    count = summary["iterations"]
    return _table(
        f"{ending} after {count} iteration{'s' * (count != 1)}, in {duration(summary['seconds']['total'])}",
        {name: f"{value:.6g}" for name, value in numbers.items() if value is not None}
        | {"error": _errors(summary["errors"]), "method": summary["method"], "results": _near(directory)}
        | ({"picture": _near(pictures[0])} if pictures else {}),
    )


def shortfall(summary: Mapping[str, Any], key: str, error: float, goal: float, is_saved: bool) -> str:
    count = summary["iterations"]
    # Until its error is first estimated, a run gives it as 1.
    is_known = goal < float("inf") and error != 1
    gap = f": it is at {error:.2g}, and solver.{key} asks for {goal:.2g}" if is_known else ""
    more = f"--set solver.max_iterations={4 * count}"
    cure = f"Carry on with --resume {more}" if is_saved else f"Run it with {more}"
    return f"not converged in {count} iterations{gap}. The results are written all the same.\n  {cure}."


def stall(summary: Mapping[str, Any], cure: str) -> str:
    count = summary["iterations"]
    return f"not converged: it has stalled after {count} iterations. The results are written all the same.\n  {cure}"


def interruption(number: int, is_saved: bool) -> str:
    cure = "Run the same command with --resume to carry on." if is_saved else "No checkpoint holds this iterate."
    return f"interrupted by {signal.Signals(number).name}.\n  {cure}"


def _errors(errors: Mapping[str, float]) -> str:
    parts = ", ".join(f"{name} {error:.1%}" for name, error in errors.items() if name != "total")
    return f"about {errors['total']:.1%} ({parts})"


def _table(title: str, rows: Mapping[str, str]) -> str:
    return "\n".join([title, *(f"  {name:10} {value}" for name, value in rows.items())])


def _bytes(count: float) -> str:
    return f"{count / 1e6:.0f} MB" if count < 1e9 else f"{count / 1e9:.2f} GB"


def _near(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
