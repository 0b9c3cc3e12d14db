"""What the solver is given, and the way back from its answer to the inputs' own form."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.domain.points import GaussPoints


@dataclass(frozen=True, eq=False)
class Data:
    """Finite, non-negative values on this rank's Gauss points."""

    points: GaussPoints
    initial: Array  # (species, cell, point)
    target: Array | None = None  # the same, for a distance
    blocked: NDArray[np.bool_] | None = None  # (cell, point): inside an obstacle
    # The gradients need to undo the rescaling of the masses. `read` (end, part) is each end's mass as it was read, on
    # each connected part of the domain, and `part` (cell,) is each cell's part.
    read: Array | None = None
    part: NDArray[np.int64] | None = None

    @property
    def ends(self) -> Array:
        """(end, cell, point): the given densities at the ends of time, which are `initial` and then any `target`."""
        return self.initial if self.target is None else np.concatenate([self.initial, self.target])

    def with_ends(self, ends: Array) -> "Data":
        count = len(self.initial)
        return replace(self, initial=ends[:count], target=None if self.target is None else ends[count:])


class Native(Protocol):
    """The inputs' own pixels or vertices, to which results go back.

    Both methods are collective, and take values (cell, point).
    """

    def array(self, values: Array) -> Array:
        """A density of the same mass in the inputs' shape, on every rank."""

    def write(self, values: Array, directory: Path) -> list[str]:
        """Write `barycenter.*` in the inputs' format, if they were files, and return the file names."""
