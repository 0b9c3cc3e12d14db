"""A trial is a seeded problem of some family, a method, and settings that a user might choose."""

import zlib
from collections.abc import Callable, Container, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import fenicsbary as fb

from .families import FAMILIES, Problem, l1
from .truths import log_uniform

Options = dict[str, Any]
Setting = Callable[[Generator, Problem], Options]


def default(random: Generator, problem: Problem) -> Options:
    return {}


def accuracy(random: Generator, problem: Problem) -> Options:
    return {"accuracy": float(random.choice([0.1, 0.01])), "max_iterations": 1500}


def coarse(random: Generator, problem: Problem, most_points: int = 48) -> Options:
    """A grid that the user set, with too few points in time, in space or in both."""
    degree, sides = int(random.choice([1, 2, 2, 3, 4, 4])), problem.sides
    points = log_uniform(random, most_points / 3, most_points) / (2 if len(sides) == 3 else 1)
    options = {"time_cells": int(random.choice([1, 2, 4, 4, 8]))}
    if not sides:
        return options | {"time_degree": int(random.integers(2, 5))}
    if degree == 1 or random.random() < 0.3:
        options["time_degree"] = int(random.integers(2, 5))
    return options | {"degree": degree, "cells": [max(round(side * points / degree), 1) for side in sides]}


def few_times(random: Generator, problem: Problem) -> Options:
    return {"time_cells": int(random.choice([1, 2, 4]))}


def first_grid(random: Generator, problem: Problem) -> Options:
    """On a line, such a grid as a default run starts on. Its stated errors decide whether that run refines."""
    return {"cells": [64], "degree": 4, "time_cells": int(random.choice([2, 4, 8])), "max_iterations": 400}


def early(random: Generator, problem: Problem) -> Options:
    grid = coarse(random, problem) if len(problem.sides) == 3 or random.random() < 0.3 else {}
    return grid | {"max_iterations": round(log_uniform(random, 3, 100))}


def small(random: Generator, problem: Problem) -> Options:
    """For the paper's method, whose iterations are many and dear. Its steps suit densities near 1."""
    most = round(log_uniform(random, 20, 1500 if len(problem.sides) == 1 else 300))
    grid = coarse(random, problem, 32 if len(problem.sides) == 1 else 20)
    return grid | {
        "time_cells": min(grid["time_cells"], 4),
        "max_iterations": most,
        "mass": log_uniform(random, 0.03, 1),
    }


def iteration_alone(random: Generator, problem: Problem) -> Options:
    """Such a trial holds the iteration's stated error to a longer run on the same grid. Only the fit uses it.

    That part ends a run, but it is seldom the largest, so the totals say little of it.
    """
    grid = coarse(random, problem) if random.random() < 0.5 else {"time_cells": 4}
    return grid | {"max_iterations": round(log_uniform(random, 16, 200))}


def time_alone(random: Generator, problem: Problem) -> Options:
    """Likewise for the error of time, against a run with more time cells. It decides which way a run refines."""
    grid = coarse(random, problem, 64 if len(problem.sides) == 1 else 28)
    return grid | {"tolerance": 1e-4, "max_iterations": 300}


def few_steps(random: Generator, problem: Problem) -> Options:
    return {"max_iterations": round(log_uniform(random, 1, 15))}


def loose(random: Generator, problem: Problem) -> Options:
    return {"tolerance": log_uniform(random, 0.02, 0.5)}


def few_nodes(random: Generator, problem: Problem) -> Options:
    return {"cells": [round(log_uniform(random, 8, 30))]}


def few_pixels(random: Generator, problem: Problem) -> Options:
    count = log_uniform(random, 16, 64) / (2 if len(problem.sides) == 3 else 1)
    return {"cells": [round(side * count) for side in problem.sides]}


# The method, the family, and the settings that it is tried with. Each setting is one trial of a round.
MIX: list[tuple[str, str, list[Setting]]] = [
    (
        "fast",
        "line",
        [
            default,
            default,
            accuracy,
            coarse,
            coarse,
            coarse,
            few_times,
            early,
            early,
            *[first_grid] * 5,
            *[time_alone] * 6,
        ],
    ),
    ("fast", "histograms", [default, coarse]),
    ("fast", "square", [default, coarse, coarse, coarse, early, time_alone]),
    ("fast", "small images", [default, coarse]),
    ("fast", "cube", [coarse, early]),
    ("fast", "triangles", [default, coarse, early]),
    ("fast", "tetrahedra", [coarse]),
    ("fast", "cylinder", [coarse, early]),
    ("fast", "sphere", [coarse, coarse]),
    ("fast", "entropy on a line", [default, coarse, early]),
    ("fast", "entropy on a square", [default, coarse]),
    ("fast", "entropy in a cube", [coarse]),
    ("fast", "reactions on a line", [default, coarse, coarse, early]),
    ("fast", "reactions on a square", [coarse]),
    ("fast", "reactions in a cube", [coarse]),
    ("fast", "growth on a line", [default, coarse, early]),
    ("fast", "obstacles", [coarse, coarse, coarse, early]),
    *(
        ("fast", family, [iteration_alone])
        for family in ("histograms", "square", "small images", "triangles", "sphere", "reactions on a line")
    ),
    ("paper", "line", [small, small, small]),
    ("paper", "square", [small]),
    ("paper", "entropy on a line", [small]),
    ("paper", "growth on a line", [small]),
    ("paper", "reactions on a line", [small]),
    ("paper", "reactions in a cube", [small]),
    ("static", "histograms", [default, default, default, default]),
    ("static", "images", [default, default, default, default, accuracy, few_steps, few_steps, loose]),
    ("static", "formulas on pixels", [default, few_pixels]),
    ("static", "voxels", [default, few_steps]),
    ("static", "thin curves", [default, default, default]),
    ("static", "shifted pictures", [default]),
    ("static", "samples", [default, default, few_steps]),
    ("marching", "growing images", [default, default, default, accuracy, few_steps]),
    ("marching", "growing voxels", [default]),
    ("marching", "growing histograms", [default]),
    ("marching", "surfaces", [default, default, default, few_steps]),
    ("marching", "growth on surfaces", [default, default, loose]),
    ("marching", "sphere", [few_nodes]),
]


class Trial(NamedTuple):
    """The seeds come from the names, so a new row of `MIX` leaves all other trials as they are."""

    method: str
    family: str
    setting: Setting
    place: int  # in its row
    round: int

    @property
    def name(self) -> str:
        return f"{self.method}, {self.family}, {self.setting.__name__}, {self.place}, round {self.round}"

    def draw(self) -> tuple[Problem, Options, bool]:
        """The problem, the options of the run, and whether it is of a distance."""
        seed = zlib.crc32(self.name.encode())
        # A fine reference run is dear, so the trials of a round that need one share three problems.
        random = np.random.default_rng([self.round, seed % 3] if self.family.startswith("reactions") else seed)
        is_distance = random.random() < (0.5 if self.family in ("samples", "obstacles") else 0.3)
        weights = np.exp(random.uniform(-1, 1, 2 if is_distance else random.choice([2, 2, 3])))
        problem = FAMILIES[self.family](random, weights, is_distance)
        method = "static" if self.method == "marching" else self.method  # which has constants of its own there
        options = {"method": method, "mass": 1} | ({} if is_distance else {"weights": weights})
        return problem, options | self.setting(np.random.default_rng([seed, 1]), problem) | problem.options, is_distance

    @property
    def part(self) -> str:
        """The entry of `summary["errors"]` that the true error is compared with."""
        return {iteration_alone: "iteration", time_alone: "time"}.get(self.setting, "total")


def solve(problem: Problem, options: Options, is_distance: bool) -> fb.Result:
    return fb.distance(*problem.densities, **options) if is_distance else fb.barycenter(problem.densities, **options)


def true_error(problem: Problem, options: Options, result: fb.Result, part: str) -> float:
    """The total is measured from the known answer, and a part from a run that differs in that part alone."""
    if part == "total":
        if result.distance is None:
            return problem.barycenter_error(result.barycenter)
        # Where the problem leaves the masses open, its distance is that for a mass of 1.
        exact = problem.distance * (1 if "mass" in problem.options else options["mass"] ** 0.5)
        return float(abs(result.distance / exact - 1))
    grid = result.summary["grid"]
    if part == "iteration":
        better = {"initial": result, "tolerance": 0, "max_iterations": max(6 * result.iterations, 300)}
    else:
        better = {"time_degree": 4, "time_cells": max(grid["time_cells"] * grid["time_degree"], 12)}
    other = solve(problem, options | grid | better, result.distance is not None)
    if result.distance is not None:
        return float(abs(result.distance / other.distance - 1))
    return l1(result.barycenter.values, other.barycenter.values, other.barycenter.weights)


def trials(rounds: Iterable[int], methods: Container[str]) -> list[Trial]:
    return [
        Trial(method, family, setting, place, number)
        for number in rounds
        for method, family, settings in MIX
        for place, setting in enumerate(settings)
        if method in methods
    ]
