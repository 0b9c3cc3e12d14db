"""What a solve tells its caller on the way, and what it needs to carry on later."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from fenicsbary.spacetime.state import State

Array = NDArray[np.float64]


class Record(NamedTuple):
    """One iteration. The residuals are relative; `change` is the paper's L1 change of ϱ."""

    iteration: int
    objective: float
    constraint_residual: float
    optimality_residual: float
    change: float


class Restart(Protocol):
    """The whole iterate, cell by cell, in a form that does not depend on the rank count."""

    @property
    def scalars(self) -> Mapping[str, float]:
        """Numbers that are the same on every rank."""

    @property
    def history(self) -> Sequence[Record]:
        """The iterations so far on the iterate's level."""

    def read(self, cell_ids: NDArray[np.int64]) -> Mapping[str, Array]:
        """Named arrays whose first axis follows `cell_ids`. Not collective."""


@dataclass(frozen=True)
class Snapshot:
    """The `Restart` of a run that is under way."""

    scalars: Mapping[str, float]
    history: Sequence[Record]
    state: State

    def read(self, cell_ids: NDArray[np.int64]) -> Mapping[str, Array]:
        ours = self.state.spacetime.space.points.domain.cell_ids
        order = np.argsort(ours)
        return self.state.read(order[np.searchsorted(ours, cell_ids, sorter=order)])


@dataclass(frozen=True)
class Progress:
    """The run after an iteration. Valid until the observer returns."""

    level: int  # from 1, the coarsest
    levels: int
    history: Sequence[Record]  # of this level
    error: float  # what the stopping rule holds against the tolerance
    restart: Restart  # reads the cells in `cell_ids` alone
    cell_ids: NDArray[np.int64]  # this rank's cells on this level, out of range(cell_count)
    cell_count: int


# Called on every rank. True stops the run, so all ranks must give the same answer.
Observer = Callable[[Progress], bool]
