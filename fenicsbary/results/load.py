"""A result from its folder alone."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NoReturn

import basix
import numpy as np
from mpi4py import MPI
import dolfinx

from fenicsbary.arrays import Array
from fenicsbary.domain.mesh import CELL_NAMES, Domain, create_mesh
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.subcells import CORNERS, Subcells, as_plain_array
from fenicsbary.errors import InputError
from fenicsbary.formats.labels import Labels, restored
from fenicsbary.maps.paths import Paths, Tracer
from fenicsbary.results.field import Field
from fenicsbary.results.flows import stored_paths, tracer_of
from fenicsbary.results.result import Result
from fenicsbary.results.series import Series, open_series


def load_result(directory: str | os.PathLike[str]) -> Result:
    """Open a saved run. It needs neither the inputs nor the other ranks: whoever calls this gets all of it.

    >>> import tempfile, fenicsbary as fb
    >>> result = fb.distance("1 + x", "2 - x", bounds=[[0, 1]], cells=[4])
    >>> with tempfile.TemporaryDirectory() as directory:
    ...     files = result.save(directory, plots=False)
    ...     fb.load_result(directory).distance == result.distance
    True
    """
    series = open_series(Path(directory))
    return Result(series.summary, series.history, Stored(series))


@dataclass(frozen=True, eq=False)
class Stored:
    series: Series

    @property
    def comm(self) -> MPI.Intracomm:
        return MPI.COMM_SELF

    def barycenter(self) -> Field:
        return self._field("barycenter", "barycenter")

    def density(self, index: int, t: float) -> Field:
        times = self.series.times
        step = np.abs(times - t).argmin()
        if abs(times[step] - t) > 1e-6:
            raise InputError(
                f"t = {t:g} was not saved.\n"
                f"  Choose among the {len(times)} snapshots 0, {times[1]:.6g}, ..., or run with other output.snapshots."
            )
        return self._field(f"rho_{self.series.summary['names'][index]}", f"rho/{index}/{step}")

    def paths(self, index: int) -> Paths:
        self._require_potentials()
        series = self.series
        return stored_paths(series.file, self._tracer, index, lambda: series[f"rho/{index}/{len(series.times) - 1}"])

    def gradient(self, end: int) -> Field:
        self._require_potentials()
        names = self.series.summary["names"]
        return self._field(f"gradient_{names[end % len(names)]}", f"maps/gradient/{end}")

    def weight_gradient(self) -> Array:
        self._require_potentials()
        return self.series["maps/weight_gradient"]

    def save(self, directory: Path, summary: dict[str, Any], plots: bool | None) -> list[Path]:
        raise InputError(f"this result was loaded, and is saved already.\n  Copy {self.series.path.parent} instead.")

    def start(self, comm: MPI.Intracomm) -> NoReturn:
        raise InputError(
            "initial is a loaded result, and the solver's state is not saved with one.\n"
            "  Give a result of this session, or carry on from a checkpoint with --resume."
        )

    def view[T](self, summary: dict[str, Any], look: Callable[[Series], T]) -> T:
        return look(self.series)

    def positions(self) -> Array:
        return self.series["points"]

    def weights(self) -> Array:
        return self.series["weights"]

    def subcells(self) -> Subcells:
        return self.series.subcells()

    def function(self, values: Array, name: str) -> dolfinx.fem.Function:
        """Constant on each cell of the saved mesh."""
        mesh = self.subcells()
        d = mesh.dimension
        corners = basix.geometry(basix.CellType[CELL_NAMES[d]])
        order = (corners[:, None] == CORNERS[: 2**d, :d]).all(axis=-1).argmax(axis=1)
        nodes = mesh.vertices if mesh.vertices[:, d:].any() else mesh.vertices[:, :d]
        cells = mesh.cells[:, order].astype(np.int64)
        domain = Domain(create_mesh(MPI.COMM_SELF, nodes, cells, d), MPI.COMM_SELF)
        return GaussPoints(domain, 1).function(values[domain.cell_ids, None], name)

    def _require_potentials(self) -> None:
        if "maps" not in self.series:
            raise InputError(
                f"the result in {self.series.path.parent} has no potentials, which maps and gradients come from: "
                f"results of format {self.series.summary['format']} do not hold them.\n  Run its config.toml again."
            )

    @cached_property
    def _tracer(self) -> Tracer:
        series = self.series
        return tracer_of(series.box, series.degree, series["mesh/cell_ids"], series.subcells, series.get("obstacle"))

    def _field(self, name: str, dataset: str) -> Field:
        series, values = self.series, self.series[dataset]

        def shaped() -> Array:
            if not series.has_shape:
                return as_plain_array(series.box, series.degree, series["mesh/cell_ids"], values)
            if f"shaped/{dataset}" not in series:
                raise InputError(
                    "the paths were not saved in the inputs' shape, which is much finer than the solution.\n"
                    "  Use the field's values, points and weights, or its to_pyvista()."
                )
            return series[f"shaped/{dataset}"]

        return Field(name, values, self, shaped, self._labels)

    def _labels(self) -> Labels | None:
        return restored(self.series["labels"].tobytes()) if "labels" in self.series else None
