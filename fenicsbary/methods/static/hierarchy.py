"""The levels of a solve, and the maps between the finest and the result's Gauss points. Methods are collective."""

from typing import Any, Protocol

from mpi4py import MPI

from fenicsbary.arrays import Array
from fenicsbary.domain.points import GaussPoints
from fenicsbary.methods.protocols import Errors
from fenicsbary.methods.static.ascent import Ascent
from fenicsbary.methods.static.debias import Balance
from fenicsbary.methods.static.dual import Dual, Plans
from fenicsbary.methods.static.geometry import Geometry
from fenicsbary.runtime.threads import ThreadPool


class Paths(Protocol):
    """The way of each input's mass, on this rank's Gauss points."""

    @property
    def times(self) -> Array:
        """Those after 0 at which the velocity must be known to follow the paths."""

    def between(self, t: float, with_momentum: bool) -> Array:
        """(field, 1 or 1 + axes, point): the mass at each point, and its momentum. The caller may overwrite it."""

    def potential(self, is_end: bool) -> Array:
        """(field, point): φ. The caller may overwrite it."""


class Hierarchy(Protocol):
    """`grid` is the finest of the `levels`."""

    @property
    def comm(self) -> MPI.Intracomm: ...

    @property
    def axes(self) -> tuple[int, ...]:
        """Those of space along which mass can move."""

    @property
    def identity(self) -> object:
        """Equal for two hierarchies of one domain if their levels are the same."""

    def levels(self, fields: int, pool: ThreadPool) -> list[Geometry]:
        """Coarsest first, and at least two."""

    def masses(self, densities: Array, grid: Any) -> Array:
        """A stack of unit masses, from (end, cell, point). Their last bits do not depend on the rank count."""

    def potentials(self, points: GaussPoints, values: Array, grid: Any) -> Array | None:
        """A stack from an earlier result's φ (field, cell, point). None if it cannot be carried over."""

    def masses_at_points(self, masses: Array, phi: Array | None, grid: Any) -> Array:
        """As `Paths.between`. There is a momentum if there is a potential."""

    def values_at_points(self, values: Array, grid: Any) -> Array:
        """(field, point)."""

    def paths(self, plans: Plans) -> Paths: ...

    def barycenter_errors(self, plans: Plans, paths: Any, state: Balance, weights: Array, steps: float) -> Errors:
        """`steps` is the share of the cost that the steps of the march may mistake."""

    def distance_errors(self, dual: Dual, state: Ascent, coarser: float, steps: float) -> Errors:
        """`coarser` is the objective on the level before."""
