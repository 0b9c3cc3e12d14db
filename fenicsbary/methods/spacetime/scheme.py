"""The discrete problem, and the choices that make up a method of solving it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.domain.axis import Axis
from fenicsbary.methods.protocols import Record
from fenicsbary.methods.spacetime.levels import Level
from fenicsbary.methods.spacetime.memory import Footprint
from fenicsbary.methods.spacetime.potential.modes import PotentialSolver
from fenicsbary.methods.spacetime.state import State
from fenicsbary.methods.spacetime.steps import Steps
from fenicsbary.methods.spacetime.stopping import Rule
from fenicsbary.methods.spacetime.tensor_product import Spacetime
from fenicsbary.planning.admissible import Range
from fenicsbary.problem.config import SolverTable
from fenicsbary.problem.model import Model
from fenicsbary.runtime.threads import ThreadPool

# A coarse level may cost as much as this many iterations on the finest.
COARSE_WORK = 25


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
    mode_filter: Callable[[Array], Array]  # takes the modes that the scheme cannot see out of a density (cell, point)
    unresolved_fraction: Callable[[Array], float] | None  # the share of a sieved density that is too fine for the mesh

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
    has_local_steps: bool = False  # the steps follow the mass


@dataclass(frozen=True)
class Method:
    """Every choice in which the spacetime methods differ. `variants` makes them; no other code asks which one runs."""

    limits: tuple[float, float]  # of ρ, as shares of the inputs' peak
    has_one_degree: bool  # time has the degree of space, unless the user says otherwise
    stages: Callable[[Scheme], list[Stage]]  # coarsest first
    start: Callable[[State, Model, Data], None]
    steps: Callable[[Model, Data, float], Steps]
    potential_solver: Callable[[SolverTable, Model, Data, State, Steps, ThreadPool, ExitStack], PotentialSolver]
    footprint: Footprint  # of that solver
    rule: Callable[[Scheme], Rule]  # ends the last stage
    final_record: Callable[[Scheme, State, float, Record, ThreadPool], Record]  # the objective and residuals to report
    default_tolerance: float | None = None
    # The rest are ways to reach a modest accuracy sooner. Each is off by default.
    step_ratio: Callable[[Model, int, bool], float] = lambda model, time_points, has_local_steps: 1.0
    has_active_set: bool = False  # off a box, it iterates only on the cells that mass visits
    has_local_steps: bool = False  # off a box, each cell's steps follow its mass
    keeps_time_resolved: bool = False  # coarse levels keep the time points that the mass's way needs
    coarse_work_on_meshes: int = COARSE_WORK
