"""The discrete problem, and the choices that make up a method of solving it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fenicsbary.densities.data import Data
from fenicsbary.problem.config import SolverTable
from fenicsbary.problem.model import Array, Model
from fenicsbary.solution import Record
from fenicsbary.solver.levels import Level
from fenicsbary.solver.potential.modes import PotentialSolver
from fenicsbary.solver.steps import Range, Steps
from fenicsbary.solver.stopping import Rule
from fenicsbary.spacetime.axis import Axis
from fenicsbary.spacetime.spacetime import Spacetime
from fenicsbary.spacetime.state import State
from fenicsbary.team import Team


@dataclass(frozen=True, eq=False)
class Scheme:
    model: Model
    method: "Method"
    levels: list[Level]  # coarsest first
    needs: list[float]  # about how many time points each level can use
    time: Axis
    bounds: Range
    travel: float  # an estimate
    settings: SolverTable  # with the linear solver chosen
    accuracy: float
    loss: float  # of the inputs, on their way to the Gauss points
    resting: NDArray[np.bool_]  # (species,): known to stay as it is
    sieve: Callable[[Array], Array]  # takes the modes that the scheme cannot see out of a density (cell, point)
    grain: Callable[[Array], float] | None  # the share of a sieved density that is too fine for the mesh

    @property
    def data(self) -> Data:
        return self.levels[-1].data

    @property
    def spacetime(self) -> Spacetime:
        return Spacetime(self.levels[-1].space, self.time, len(self.model.species))


@dataclass(frozen=True, eq=False)
class Stage:
    """One of the solves that make up a run."""

    data: Data
    spacetime: Spacetime
    rule: Rule
    is_last: bool = False
    tails: float = 0.0  # the share of the mass that may be left out of the focus
    has_relief: bool = False  # the steps follow the mass


@dataclass(frozen=True)
class Method:
    stages: Callable[[Scheme], list[Stage]]  # coarsest first
    start: Callable[[State, Model, Data], None]
    steps: Callable[[Model, Data, float], Steps]
    potential_solver: Callable[[SolverTable, Model, Data, State, Steps, Team, ExitStack], PotentialSolver]
    tolerance: float | None  # its default; None stops on the estimated error
    verdict: Callable[[Scheme, State, float, Record, Team], Record]  # the objective and residuals to report
    limits: tuple[float, float]  # of ρ, over the inputs' peak
    is_gauss_seidel: bool  # φ is solved species by species, with GAMG
