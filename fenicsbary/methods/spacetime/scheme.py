"""The discrete problem, and the choices that make up a method of solving it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike, NDArray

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
    """The discrete problem on one grid, and all that is known of it before the solve."""

    model: Model
    method: "Method"
    levels: list[Level]  # coarsest first
    time_points_needed: list[float]  # an estimate for each level
    time: Axis
    dtype: DTypeLike  # of u and φ
    noise: float  # what rounding to it adds to the residual of optimality; 0 in double precision
    bounds: Range  # of ρ
    travel: float  # an estimate of the distance that the mass moves
    settings: SolverTable  # with the linear solver chosen
    accuracy: float  # the relative error to aim at
    loss: float  # the relative L¹ error of representing the inputs on this grid
    resting: NDArray[np.bool_]  # (species,): whether it is known to stay equal to its input
    mode_filter: Callable[[Array], Array]  # removes from a density (cell, point) the spurious modes that φ hardly sees
    # The fraction of a filtered density that the mesh does not resolve.
    unresolved_fraction: Callable[[Array], float] | None

    @property
    def data(self) -> Data:
        return self.levels[-1].data

    @property
    def spacetime(self) -> Spacetime:
        return Spacetime(self.levels[-1].space, self.time, len(self.model.species), self.dtype)


@dataclass(frozen=True, eq=False)
class Stage:
    """One of the solves that make up a run."""

    data: Data
    spacetime: Spacetime
    rule: Rule
    is_last: bool = False
    tails: float = 0.0  # the fraction of the mass that may lie outside the active set; 0 for no active set
    has_local_steps: bool = False  # each cell has its own step scale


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
    may_round: bool = False  # a large state is held in single precision, where that is safe
    has_active_set: bool = False  # off a box, it iterates only on the cells that mass visits
    has_local_steps: bool = False  # off a box, each cell's steps follow its mass
    shortens_end_step: bool = False  # off a box, the finest level gives ϱ the step of ρ
    keeps_time_resolved: bool = False  # coarse levels keep as many time points as the distance travelled needs
    stops_when_settled: bool = False  # a coarse level ends once ϱ hardly moves, though its residuals still fall
    coarse_work_on_meshes: int = COARSE_WORK
