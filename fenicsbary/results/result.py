"""What a run gives back."""

import copy
import os
from collections.abc import Callable
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from mpi4py import MPI
from numpy.typing import ArrayLike

from fenicsbary.arrays import Array
from fenicsbary.errors import InputError, warn
from fenicsbary.methods.protocols import Record, Solution
from fenicsbary.results.field import Field
from fenicsbary.runtime.ranks import agreeing, guarded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fenicsbary.maps.paths import Paths
    from fenicsbary.results.series import Series


class Source(Protocol):
    """Where a result's fields are: in memory, or in a folder."""

    @property
    def comm(self) -> MPI.Intracomm: ...

    def barycenter(self) -> Field: ...

    def density(self, index: int, t: float) -> Field: ...

    def paths(self, index: int) -> "Paths": ...

    def gradient(self, end: int) -> Field:
        """The ends are the inputs, and then the targets."""

    def weight_gradient(self) -> Array: ...

    def save(self, directory: Path, summary: dict[str, Any], plots: bool | None) -> list[Path]: ...

    def start(self, comm: MPI.Intracomm) -> Solution: ...

    def view[T](self, summary: dict[str, Any], look: Callable[["Series"], T]) -> T | None: ...


class Result:
    """A finished run, from `barycenter`, `distance`, `solve` or `load_result`. Its methods are collective.

    >>> import numpy as np, fenicsbary as fb
    >>> x = (np.arange(64) + 0.5) / 64
    >>> result = fb.barycenter([np.exp(-99 * (x - 0.3) ** 2), np.exp(-99 * (x - 0.7) ** 2)])
    >>> result.converged
    True
    >>> halfway = np.asarray(result.density(0, t=0.5))
    >>> round(float(np.average(x, weights=halfway)), 2)
    0.4
    """

    def __init__(self, summary: dict[str, Any], history: tuple[Record, ...], source: Source) -> None:
        self._summary, self._history, self._source = summary, history, source
        self._barycenter: Field | None = None

    def __repr__(self) -> str:
        value = f"objective {self.objective:.6g}" if self.distance is None else f"distance {self.distance:.6g}"
        return f"<Result: {self._summary['status']} after {self.iterations} iterations, {value}>"

    def __reduce__(self) -> tuple[Any, ...]:
        from fenicsbary.results.pickling import LeftBehind, reduced

        source: Any = self._source
        if source.comm.size > 1:
            message = (
                f"this result is spread over {source.comm.size} ranks, so its pickle leaves the paths behind.\n"
                "  To keep them, call result.save on all ranks, and then load_result."
            )
            warn(message)
            source = LeftBehind(barycenter=self._barycenter)
        return reduced(Result, self._summary, self._history, source)

    def __copy__(self) -> "Result":
        return self

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return copy.deepcopy(self._summary)

    @property
    def objective(self) -> float:
        """J, in the inputs' units."""
        return float("nan" if self._summary["objective"] is None else self._summary["objective"])

    @property
    def distance(self) -> float | None:
        """The distance, not its square. None for a barycenter."""
        distance: float | None = self._summary["distance"]
        return distance

    @property
    def converged(self) -> bool:
        """Whether the run met its accuracy, or its tolerance if one was set."""
        return bool(self._summary["status"] == "converged")

    @property
    def iterations(self) -> int:
        """The iterations on the finest level."""
        return int(self._summary["iterations"])

    @property
    def history(self) -> tuple[Record, ...]:
        """A named tuple per iteration: iteration, objective, constraint_residual, optimality_residual, change."""
        return self._history

    @property
    def barycenter(self) -> Field | None:
        """The common density at t = 1. None for a distance."""
        if self._barycenter is None and self._summary["kind"] == "barycenter":
            self._barycenter = self._source.barycenter()
        return self._barycenter

    def density(self, index: int | str, t: float) -> Field:
        """A density, by its number from 0 or its name, at the time t from 0 (the input) to 1 (its end)."""
        with guarded(self._source.comm):
            return self._source.density(*self._agreed(index, t))

    def map(self, index: int | str, points: ArrayLike, t: float = 1.0) -> Array:
        """Where the mass of that input at `points` (n, dimension) is at the time t; NaN where the input has none.

        Each rank gives points of its own choice, anywhere on the domain.

        >>> import fenicsbary as fb
        >>> result = fb.distance("exp(-200*(x-0.3)**2)", "exp(-200*(x-0.7)**2)", bounds=[[0, 1]], mass=1)
        >>> result.map(0, [[0.25], [0.3]]).round(2).tolist()
        [[0.65], [0.7]]
        """
        with guarded(self._source.comm):
            number, t = self._agreed(index, t)
            paths = self._source.paths(number)
            with agreeing(self._source.comm):
                rows, shape = paths.checked(points)
                particles = paths.tracer.place(rows)
            return paths.map(rows, particles, t).reshape(shape)

    def gradient(self, index: int | str, *, target: bool = False) -> Field:
        """The field g such that a small change δ of that input, or of its `target`, changes the objective by ∫ g δ."""
        with guarded(self._source.comm):
            number, _ = self._agreed(index, float(bool(target)))
            if target and self._summary["kind"] == "barycenter":
                raise InputError("a barycenter has no target.\n  Leave out target=True, which is for a distance.")
            return self._source.gradient(number + bool(target) * len(self._summary["names"]))

    def weight_gradient(self) -> Array:
        """The derivative of the objective in each weight, less the weighted mean of those. The weights sum to 1."""
        with guarded(self._source.comm):
            if self._summary["kind"] != "barycenter":
                raise InputError("a distance has no weights.\n  Use gradient(index) for the derivative in a density.")
            return self._source.weight_gradient().copy()

    def save(self, directory: str | os.PathLike[str], *, plots: bool | None = None) -> list[Path]:
        """Write what the command line writes, in place of any earlier result there, and return the files.

        Pictures follow the config's ``output.plots``, unless `plots` is given.
        """
        with guarded(self._source.comm):
            return self._source.save(Path(directory), self._summary, plots)

    def plot(self, file: str | os.PathLike[str] | None = None) -> "Figure | None":
        """The inputs, their paths and the barycenter, as a figure that a notebook shows. Saved to `file` if given.

        Ranks other than 0 get None.
        """
        with guarded(self._source.comm):
            from fenicsbary.results.drawing import overview_of

            return self._source.view(self._summary, lambda series: overview_of(series, file))

    def _agreed(self, index: int | str, t: float) -> tuple[int, float]:
        """The density's number and the time, which must be the same on all ranks."""
        names, comm = self._summary["names"], self._source.comm
        if not (index in names if isinstance(index, str) else isinstance(index, Integral) and 0 <= index < len(names)):
            raise InputError(
                f"there is no density {index!r}.\n  Give a number from 0 to {len(names) - 1}, or one of {names}."
            )
        if not (isinstance(t, Real) and 0 <= t <= 1):
            raise InputError(f"t = {t!r} is not on the path.\n  Give a time from 0 to 1.")
        asked = int(names.index(index) if isinstance(index, str) else index), float(t)
        if len(set(comm.allgather(asked))) > 1:
            raise InputError("the ranks ask for different densities or times.\n  Give all ranks the same ones.")
        return asked


def solution_of(result: Result) -> Solution:
    return result._source.start(result._source.comm)


def starting_point(initial: Result, comm: MPI.Intracomm) -> Solution:
    if not isinstance(initial, Result):
        raise InputError(f"initial is a {type(initial).__name__}.\n  Give the result of an earlier solve.")
    return initial._source.start(comm)
