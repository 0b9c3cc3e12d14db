"""A density that comes out of a run."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fenicsbary.results.subcells import Subcells

if TYPE_CHECKING:
    import pyvista
    import dolfinx

Array = NDArray[np.float64]


class Support(Protocol):
    """Gauss points, of a live run or a saved one."""

    def positions(self) -> Array: ...

    def weights(self) -> Array: ...

    def subcells(self) -> Subcells: ...

    def function(self, values: Array, name: str) -> "dolfinx.fem.Function": ...


class Field:
    """A density: an array in the inputs' shape, a DOLFINx function or a PyVista mesh, as you ask for it.

    ``np.asarray(field)`` is whole on every rank. All else is the rank's own part of the domain.

    >>> import numpy as np, fenicsbary as fb
    >>> field = fb.barycenter([np.arange(1.0, 17), np.arange(16.0, 0, -1)]).barycenter
    >>> np.asarray(field).shape
    (16,)
    >>> round(float(field.values @ field.weights), 1)
    8.5
    """

    def __init__(self, name: str, values: Array, support: Support, shaped: Callable[[], Array]) -> None:
        self._name, self._values, self._support, self._shaped = name, values, support, shaped

    def __repr__(self) -> str:
        return f"<Field {self._name!r} on {self._values.size} Gauss points>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self._array, dtype=dtype, copy=copy is not False)

    @property
    def values(self) -> Array:
        """The density at the Gauss points, (n,)."""
        return self._values.flatten()

    @property
    def points(self) -> Array:
        """The Gauss points, (n, 3)."""
        return self._support.positions().reshape(-1, 3).copy()

    @property
    def weights(self) -> Array:
        """The quadrature weights, (n,). ``values @ weights`` is the mass."""
        return self._support.weights().flatten()

    @cached_property
    def function(self) -> "dolfinx.fem.Function":
        """The discontinuous finite element function. Collective."""
        return self._support.function(self._values, self._name)

    def to_pyvista(self) -> "pyvista.UnstructuredGrid":
        """A mesh with one cell per Gauss point, and the density as its cell data. Collective."""
        grid = self._support.subcells().to_pyvista()
        grid.cell_data[self._name] = self.values
        return grid

    @cached_property
    def _array(self) -> Array:
        return self._shaped()
