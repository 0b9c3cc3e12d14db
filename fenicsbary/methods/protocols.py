"""What every method offers. Results, checkpoints and the command line see nothing else of it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices
from fenicsbary.densities.data import Data
from fenicsbary.densities.inputs import Inputs
from fenicsbary.problem.config import Config, default_accuracy
from fenicsbary.problem.model import Model
from fenicsbary.problem.pieces import Pieces

Status = Literal["converged", "max_iterations", "stalled", "interrupted"]

# Above this error, an answer is not resolved whatever the user asked for.
UNRESOLVED = 0.1


class Record(NamedTuple):
    """One iteration. The residuals are relative; `change` is the paper's L1 change of ϱ."""

    iteration: int
    objective: float
    constraint_residual: float
    optimality_residual: float
    change: float


class Errors(NamedTuple):
    """What more iterations, time points and space points would change: of ϱ in L1, or of a distance. Relative."""

    iteration: float
    time: float
    space: float

    @property
    def total(self) -> float:
        """The three have different shapes, so they add like independent ones."""
        return math.hypot(*self)


class Outcome(NamedTuple):
    """What a batch keeps of one distance."""

    objective: float
    distance: float
    status: Status
    error: float  # relative; NaN for a loss
    slopes: Array | None = None  # (end, cell, point): −φ(0) and φ(1)


def aim(config: Config) -> float:
    """The relative error that a run aims at."""
    return config.solver.accuracy or default_accuracy(config.problem.kind == "distance")


@dataclass(frozen=True, eq=False)
class Restart:
    """The state at the top of an iteration, cell by cell, in a form that does not depend on the rank count."""

    scalars: Mapping[str, float]  # the same on every rank
    history: Sequence[Record]  # the iterations so far on the state's level
    read: Callable[[Indices], Mapping[str, Array]]  # named arrays, with a row for each of these cells; not collective


@dataclass(frozen=True)
class Progress:
    """The run after an iteration. Valid until the observer returns."""

    plan: "Plan"
    level: int  # from 1, the coarsest
    levels: int
    history: Sequence[Record]  # of this level
    error: float  # what the stopping rule watches
    goal: float  # and where it stops; 0 runs until max_iterations
    restart: Callable[[], Restart]  # collective; it reads the cells in `cell_ids` alone
    cell_ids: NDArray[np.int64]  # this rank's cells on this level, out of range(cell_count)
    cell_count: int


# Called on every rank. True stops the run, so all ranks must give the same answer.
Observer = Callable[[Progress], bool]


class Plan(Protocol):
    """All that is settled before the first iteration."""

    @property
    def config(self) -> Config:
        """With the method and every default that it uses filled in."""

    @property
    def model(self) -> Model: ...

    @property
    def inputs(self) -> Inputs: ...

    @property
    def data(self) -> Data:
        """The inputs with the masses that they are solved with."""

    @property
    def time_points(self) -> int: ...

    @property
    def memory(self) -> int:
        """The peak in bytes, over all ranks."""

    def describe(self) -> dict[str, str]:
        """The rows that `check` prints of the grid and the method."""

    def solve(
        self, observer: Observer | None = None, resume: Restart | None = None, initial: "Solution | None" = None
    ) -> "Solution":
        """Collective. The solution's plan is a finer one if this one could not meet the accuracy."""


class Solution(Protocol):
    """The end of a solve. Arrays are on this rank's Gauss points of `plan.data`, and methods are collective."""

    @property
    def plan(self) -> Plan: ...

    @property
    def status(self) -> Status: ...

    @property
    def history(self) -> Sequence[Record]:
        """Of the finest level."""

    @property
    def objective(self) -> float: ...

    @property
    def distance(self) -> float | None: ...

    @property
    def residuals(self) -> tuple[float, float]:
        """Of the constraint and of optimality."""

    @property
    def errors(self) -> Errors: ...

    @property
    def cure(self) -> Callable[[], str]:
        """Gives the settings that would reduce the largest error, or that would accept a run that has stalled."""

    @property
    def seconds(self) -> float:
        """In the finest level's iterations."""

    @property
    def barycenter(self) -> Array | None:
        """(cell, point)."""

    @property
    def times(self) -> Array:
        """Those after 0 at which the velocity must be known to follow the paths. Straight lines need none."""

    @property
    def has_potential_in_vacuum(self) -> bool:
        """Whether φ is right where there is no mass too. If not, gradients continue it there."""

    def density(self, t: float) -> Array:
        """(species, cell, point)."""

    def snapshot(self, t: float) -> tuple[Array, Array]:
        """The density, and the momentum (species, cell, point, 3). Together they may cost no more than one."""

    def potential(self, t: float) -> Array:
        """φ (species, cell, point), with m = V₁∇φ."""

    def velocity(self, t: float) -> Array:
        """m/ρ (species, cell, point, 3), and finite where ρ = 0."""

    def costs(self) -> Array:
        """∂J/∂wᵢ at fixed masses: (species,)."""

    def pieces(self, index: int) -> Pieces | None:
        """The moves of that input's samples, whole on every rank. None unless it was solved on its samples."""
