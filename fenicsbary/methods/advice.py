"""Advice in the form in which it can be followed: keys of the config, with their values."""

import json
from collections.abc import Mapping

from fenicsbary.methods.protocols import Status, aim
from fenicsbary.problem.config import Config


def setting(values: Mapping[str, object]) -> str:
    """Such as `Set domain.cells = [8, 8] and discretization.degree = 2`, in the notation of TOML."""
    rounded = {key: float(f"{value:.2g}") if isinstance(value, float) else value for key, value in values.items()}
    return "Set " + " and ".join(f"{key} = {json.dumps(value)}" for key, value in rounded.items())


def iterating_longer(config: Config, status: Status) -> str:
    """Against the iteration's error: what ended the run has to move."""
    if status != "converged":
        return setting({"solver.max_iterations": max(4 * config.solver.max_iterations, 100)}) + "."
    if tolerance := config.solver.tolerance:
        return setting({"solver.tolerance": tolerance / 10}) + "."
    return setting({"solver.accuracy": aim(config) / 4}) + "."
