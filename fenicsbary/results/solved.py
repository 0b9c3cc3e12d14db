"""A result whose solution is still in memory, spread over the ranks."""

import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
import dolfinx

from fenicsbary.arrays import Array
from fenicsbary.densities.inputs import Inputs
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.shapes import Pixels
from fenicsbary.domain.subcells import Subcells, as_plain_array, subcells
from fenicsbary.errors import InputError
from fenicsbary.formats.labels import is_xarray
from fenicsbary.maps.gradients import Gradients
from fenicsbary.maps.paths import Paths, Tracer
from fenicsbary.methods.protocols import Solution
from fenicsbary.problem.config import Config, DensityTable
from fenicsbary.problem.samples import Samples
from fenicsbary.results.field import Field
from fenicsbary.results.flows import live_gradients, live_paths, live_tracer, signed
from fenicsbary.results.folder import SERIES
from fenicsbary.results.save import save
from fenicsbary.results.series import Series
from fenicsbary.results.slopes import sloped_function
from fenicsbary.results.snapshots import write_series
from fenicsbary.runtime.ranks import on_root


@dataclass(frozen=True, eq=False)
class _Points:
    points: GaussPoints

    @property
    def comm(self) -> MPI.Intracomm:
        return self.points.comm

    def positions(self) -> Array:
        return self.points.x

    def weights(self) -> Array:
        return self.points.weights

    def subcells(self) -> Subcells:
        return subcells(self.points)

    def function(self, values: Array, name: str) -> dolfinx.fem.Function:
        if isinstance(self.points.domain, Pixels):
            return sloped_function(self.points.domain, values, name)
        return self.points.function(values, name)


@dataclass(frozen=True, eq=False)
class Solved:
    config: Config
    solution: Solution
    inputs: Inputs
    plots: bool

    @property
    def points(self) -> GaussPoints:
        return self.solution.plan.data.points

    @property
    def comm(self) -> MPI.Intracomm:
        return self.points.comm

    def barycenter(self) -> Field:
        assert self.solution.barycenter is not None
        return self._field("barycenter", self.solution.barycenter)

    def density(self, index: int, t: float) -> Field:
        return self._field(f"rho_{self.config.density[index].name}", self.solution.density(t)[index].copy())

    def paths(self, index: int) -> Paths:
        return live_paths(self.solution, self._tracer, index)

    def gradient(self, end: int) -> Field:
        name = self.config.density[end % len(self.config.density)].name
        return self._field(f"gradient_{name}", self._gradients.ends[end], is_density=False)

    def weight_gradient(self) -> Array:
        return self._gradients.weights

    def save(self, directory: Path, summary: dict[str, Any], plots: bool | None) -> list[Path]:
        files = save(directory, _with_objects_as_pixels(self.config, self.inputs), self.solution, self.inputs, summary)
        if self.plots if plots is None else plots:
            from fenicsbary.results.drawing import draw

            files += draw(directory, summary, self.points.comm)
        return files

    def start(self, comm: MPI.Intracomm) -> Solution:
        if comm.Compare(self.points.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("initial was solved on other ranks.\n  Give both solves the same comm.")
        return self.solution

    def view[T](self, summary: dict[str, Any], look: Callable[[Series], T]) -> T | None:
        """Pictures are made from a file, so that there is one way to draw."""
        comm = self.points.comm
        folder = Path(comm.bcast(on_root(comm, tempfile.mkdtemp)))
        try:
            write_series(folder / SERIES, folder, self.config, self.solution, None, summary, for_overview=True)
            return on_root(comm, lambda: look(Series(folder / SERIES)))
        finally:
            if comm.rank == 0:
                shutil.rmtree(folder, ignore_errors=True)

    @cached_property
    def _tracer(self) -> Tracer:
        return live_tracer(self.solution)

    @cached_property
    def _gradients(self) -> Gradients:
        return live_gradients(self.solution)

    def _field(self, name: str, values: Array, is_density: bool = True) -> Field:
        shaped = partial(_gathered, self.points, values)
        if native := self.inputs.native:
            shaped = partial(native.array, values) if is_density else partial(signed, native, self.points, values)
        labels = self.inputs.labels
        field = Field(name, values, _Points(self.points), shaped, lambda: labels)
        if self.points.comm.size > 1:
            # Now, while all ranks are here: later one of them may ask for it alone.
            np.asarray(field, copy=False)
        return field


def _with_objects_as_pixels(config: Config, inputs: Inputs) -> Config:
    """Functions and meshes become arrays. They would be saved as samples, for which a rerun chooses other pixels."""
    data, domain = inputs.data, inputs.data.points.domain

    def is_object(table: DensityTable) -> bool:
        return not isinstance(table.data, np.ndarray | Samples | None) and not is_xarray(table.data)

    def as_pixels(tables: tuple[DensityTable, ...], values: Array | None) -> tuple[DensityTable, ...]:
        return tuple(
            replace(table, data=_gathered(data.points, own), field=None) if is_object(table) else table
            for table, own in zip(tables, () if values is None else values)
        )

    if not (isinstance(domain, Pixels) and domain.box and any(map(is_object, config.density + config.target))):
        return config
    density, target = as_pixels(config.density, data.initial), as_pixels(config.target, data.target)
    return replace(config, domain=replace(config.domain, cells=domain.box.cells), density=density, target=target)


def _gathered(points: GaussPoints, values: Array) -> Array:
    cell_ids, values = (np.concatenate(points.comm.allgather(part)) for part in (points.domain.cell_ids, values))
    return as_plain_array(points.domain.box, points.degree, cell_ids, values)
