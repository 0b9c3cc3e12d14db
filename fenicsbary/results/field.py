"""A density or a gradient that comes out of a run."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike, NDArray

from fenicsbary.arrays import Array
from fenicsbary.domain.subcells import Subcells
from fenicsbary.formats.labels import Labels, import_xarray

if TYPE_CHECKING:
    import pyvista
    import xarray
    import dolfinx


class Support(Protocol):
    """Gauss points, of a live run or a saved one."""

    @property
    def comm(self) -> MPI.Intracomm: ...

    def positions(self) -> Array: ...

    def weights(self) -> Array: ...

    def subcells(self) -> Subcells: ...

    def function(self, values: Array, name: str) -> "dolfinx.fem.Function": ...


class Field:
    """A density or a gradient: an array in the inputs' shape, a DataArray, a DOLFINx function or a PyVista mesh.

    ``np.asarray(field)`` and `to_xarray` are whole on every rank. All else is the rank's own part of the domain.

    >>> import numpy as np, fenicsbary as fb
    >>> field = fb.barycenter([np.arange(1.0, 17), np.arange(16.0, 0, -1)]).barycenter
    >>> np.asarray(field).shape
    (16,)
    >>> round(float(field.values @ field.weights), 1)
    8.5
    """

    def __init__(
        self,
        name: str,
        values: Array,
        support: Support,
        shaped: Callable[[], Array],
        labels: Callable[[], Labels | None] = lambda: None,
    ) -> None:
        self._name, self._values, self._support, self._shaped, self._labels = name, values, support, shaped, labels

    def __repr__(self) -> str:
        return f"<Field {self._name!r} on {self._values.size} Gauss points>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self._array, dtype=dtype, copy=copy is not False)

    def __reduce__(self) -> tuple[Any, ...]:
        from fenicsbary.results.pickling import LeftBehind, reduced

        support: Any = self._support
        if support.comm.size > 1:
            support = LeftBehind(positions=support.positions(), weights=support.weights())
        return reduced(Field, self._name, self._values, support, partial(np.asarray, self._array), self._labels)

    def __copy__(self) -> "Field":
        return self

    @property
    def values(self) -> Array:
        """The values at the Gauss points, (n,)."""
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
        """A mesh with one cell per Gauss point, and the values as its cell data. Collective."""
        grid = self._support.subcells().to_pyvista()
        grid.cell_data[self._name] = self.values
        return grid

    def to_xarray(self) -> "xarray.DataArray":
        """``np.asarray(field)`` with the first input's dimensions, coordinates, name and attributes, if it has any."""
        bare, labels = import_xarray("to_xarray").DataArray, self._labels()
        array: xarray.DataArray = labels.on(np.array(self)) if labels else bare(np.array(self))
        return array.rename(self._name) if array.name is None else array

    @cached_property
    def _array(self) -> Array:
        return self._shaped()
