"""What every method offers. Results, checkpoints and the command line see nothing else of it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fenicsbary.densities.data import Data
from fenicsbary.densities.inputs import Inputs
from fenicsbary.problem.config import Config
from fenicsbary.problem.model import Model

Array = NDArray[np.float64]
Status = Literal["converged", "max_iterations", "interrupted"]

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


def aim(config: Config) -> float:
    """The error to aim at. None is below rounding, and the powers of a smaller one would overflow."""
    return max(config.solver.accuracy or (0.01 if config.problem.kind == "distance" else 0.03), math.ulp(1.0))


class Restart(Protocol):
    """The state at the top of an iteration, cell by cell, in a form that does not depend on the rank count."""

    @property
    def scalars(self) -> Mapping[str, float]:
        """Numbers that are the same on every rank."""

    @property
    def history(self) -> Sequence[Record]:
        """The iterations so far on the state's level."""

    def read(self, cell_ids: NDArray[np.int64]) -> Mapping[str, Array]:
        """Named arrays whose first axis follows `cell_ids`. Not collective."""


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
    def cure(self) -> str:
        """A sentence that names the setting which would reduce the largest error."""

    @property
    def seconds(self) -> float:
        """In the finest level's iterations."""

    @property
    def barycenter(self) -> Array | None:
        """(cell, point)."""

    @property
    def times(self) -> Array:
        """Where the unknowns are. There are none if mass moves in straight lines."""

    def density(self, t: float) -> Array:
        """(species, cell, point)."""

    def momentum(self, t: float) -> Array:
        """(species, cell, point, 3)."""

    def potential(self, t: float) -> Array:
        """φ (species, cell, point), with m = V₁∇φ."""

    def velocity(self, t: float) -> Array:
        """m/ρ (species, cell, point, 3), and finite where ρ = 0."""

    def costs(self) -> Array:
        """∂J/∂wᵢ at fixed masses: (species,)."""
