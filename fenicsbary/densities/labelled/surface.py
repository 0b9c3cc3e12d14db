"""Labelled inputs on the vertices of a surface, and results back on the first one's cells. Both ways keep the mass."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod, sqrt
from pathlib import Path

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.densities.labelled.fields import EARTH_RADIUS, Cells, Labelled, common_cells, write_netcdf
from fenicsbary.densities.labelled.lattice import Lattice, areas, positions, require_sheet
from fenicsbary.densities.mesh.native import MeshNative
from fenicsbary.formats.checks import MAX_PIXELS, require_size
from fenicsbary.runtime.ranks import on_root

log = logging.getLogger("fenicsbary")

# At the default accuracy, a finer grid is meshed with between these many vertices, as its inputs need.
_FEWEST, _MOST = 10_000, 80_000
# The share of their L¹ norm that the inputs may lose to a coarser mesh, at the default accuracy.
_LOSS = 0.005
# In degrees. Flat cells this wide make lengths on the sphere 0.03% too short.
_WIDEST = 5.0


@dataclass(frozen=True, eq=False)
class OnSurface:
    lattice: Lattice
    values: dict[str, Array]  # (vertex,)
    masses: dict[str, float]  # on the inputs' own cells
    loss: float  # the mean relative change in L¹ of the inputs, on the way to the vertices and back


@dataclass(frozen=True, eq=False)
class LabelledNative(MeshNative):
    """Goes on from the vertices to the first input's cells."""

    surface: OnSurface | None = None  # on rank 0

    def array(self, values: Array) -> Array:
        mass, whole, array = self.points.integrate(values) / self.source.table.scale**2, self._means(values), None
        if self.surface and whole is not None:
            cells = self.surface.lattice.cells
            means = self.surface.lattice.to_cells(whole, cells)
            if mass > 0 and not self.smooths:
                means *= mass / (means * areas(cells)).sum()
            array = cells.arranged(means)
        return np.asarray(self.source.comm.bcast(array))

    def write(self, values: Array, directory: Path) -> list[str]:
        array, surface, comm = self.array(values), self.surface, self.source.comm
        names = on_root(comm, lambda: surface and write_netcdf(surface.lattice.cells.labels, array, directory))
        return list(comm.bcast(names))


def needs_surface(fields: Mapping[str, Labelled]) -> bool:
    return any(field.cells.is_on_earth or field.cells.positions is not None for field in fields.values())


def on_surface(fields: Mapping[str, Labelled], demand: float) -> OnSurface:
    """On the coarsest mesh that holds them. `demand` is the default accuracy over the one wanted."""
    cells = common_cells(fields)
    require_size("the grid that holds all inputs", tuple(map(len, cells.axes)), MAX_PIXELS)
    require_sheet(next(iter(fields)), cells)
    masses = {key: float((field.values * areas(field.cells)).sum()) for key, field in fields.items()}
    steps = np.array([[np.median(np.diff(axis.edges)) for axis in field.cells.axes] for field in fields.values()])
    finest = tuple(round(len(axis) * ratio) for axis, ratio in zip(cells.axes, steps[0] / steps.min(axis=0)))
    most = _MOST * min(max(demand, 1) ** 2, 16)
    sizes = most / 2 ** np.arange(int(np.log2(most / _FEWEST)), -1, -1)
    for counts in dict.fromkeys(_counts(cells, finest, size) for size in sizes):
        lattice, values, loss = Lattice(cells, counts), {}, 0.0
        for key, field in fields.items():
            values[key] = lattice.to_vertices(field.values, field.cells)
            change = abs(lattice.to_cells(values[key], field.cells) - field.values)
            loss += (change * areas(field.cells)).sum() / masses[key] / len(fields)
        if loss <= _LOSS / demand:
            break
    where = f"the Earth, a sphere of radius {EARTH_RADIUS:g} km" if cells.is_on_earth else "a curvilinear grid"
    detail = (
        f" That is coarser than their cells, and changes them by {loss:.1%}." if prod(counts) < prod(finest) else ""
    )
    log.info(f"The inputs lie on {where}, which is meshed with {len(lattice.grid.vertices):,} vertices.{detail}")
    return OnSurface(lattice, values, masses, loss)


def _counts(cells: Cells, finest: tuple[int, ...], most: float) -> tuple[int, ...]:
    """Lines along each axis for at most `most` cells, as near to squares as the finest cells allow."""
    x = positions(cells, [np.linspace(axis.edges[0], axis.edges[-1], 33) for axis in cells.axes])
    sides = [float(np.linalg.norm(np.diff(x, axis=k), axis=-1).sum(axis=k).max()) for k in (0, 1)]
    first = min(finest[0], max(sqrt(most * sides[0] / sides[1]), most / finest[1]))
    counts = first, min(finest[1], most / first)
    fewest = [max(2, round(side / np.radians(_WIDEST * EARTH_RADIUS))) if cells.is_on_earth else 2 for side in sides]
    return tuple(max(int(count), least) for count, least in zip(counts, fewest))
