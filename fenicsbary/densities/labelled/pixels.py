"""Labelled inputs on even pixels, and results back on the first one's cells. Both ways keep the mass."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path

import numpy as np
from scipy import sparse

from fenicsbary.arrays import Array
from fenicsbary.densities.box.placement import Content
from fenicsbary.densities.box.transfer import along_axes
from fenicsbary.densities.labelled.axis import Axis, resampled, shares
from fenicsbary.densities.labelled.fields import EARTH_RADIUS, Cells, Labelled, common_cells, write_netcdf
from fenicsbary.errors import InputError
from fenicsbary.formats.arrays import from_array
from fenicsbary.formats.cf import degrees, kind_of, unit_of
from fenicsbary.formats.checks import MAX_VOXELS, require_size
from fenicsbary.formats.labels import Labels
from fenicsbary.formats.raster import Format, Raster

log = logging.getLogger("fenicsbary")

# Resampling makes at most four times the pixels of the largest input, or this many.
_AFFORDABLE = 2**18


@dataclass(frozen=True, eq=False)
class OnPixels:
    rasters: dict[str, Raster]
    plain: dict[str, Labels]  # of those that have no coordinates
    cells: Cells | None  # that results go back to, with angles as lengths; None if no input has coordinates
    loss: float  # the mean relative change in L¹ of the inputs, on the way to the pixels and back

    @property
    def periodic(self) -> tuple[bool, ...] | None:
        return tuple(axis.period is not None for axis in self.cells.axes) if self.cells else None

    def with_formats(self, contents: Mapping[str, Content], frame: Array) -> tuple[dict[str, Content], Labels | None]:
        """The inputs with the way back from a box that spans `frame`, and the labels of the first of them.

        Inputs of other kinds may have made the box wider than these pixels.
        """
        first = next(iter(contents))
        if not self.cells:
            return dict(contents), self.plain.get(first)
        cells = self.cells.with_axes([axis.continued(*ends) for axis, ends in zip(self.cells.axes, frame)])
        spans = np.array([axis.edges[[0, -1]] for axis in cells.axes])
        is_aligned = all(axis.is_even for axis in cells.axes) and (abs(spans - frame) <= 1e-12 * np.diff(frame)).all()
        own = tuple(map(len, cells.axes)) if is_aligned else ()
        arrange = partial(_arranged, cells, frame, own)
        form, placed = Format(partial(_write, cells.labels, arrange), arrange, own), self.rasters.keys() - self.plain
        contents = {key: replace(c, format=form) if key in placed else c for key, c in contents.items()}
        return contents, cells.labels if first in placed else self.plain.get(first)


def on_pixels(fields: Mapping[str, Labelled]) -> OnPixels:
    placed = {key: field for key, field in fields.items() if field.cells.axes}
    rasters = {key: _plain(key, field) for key, field in fields.items() if key not in placed}
    plain = {key: fields[key].cells.labels for key in rasters}
    if not placed:
        return OnPixels(rasters, plain, None, 0.0)
    cells = common_cells(placed)
    if cells.positions is not None:
        raise InputError(
            f"{next(iter(placed))} lies on a curvilinear grid, which is a mesh and not a box.\n"
            "  Leave domain.type and domain.bounds out."
        )
    require_size("the grid that holds all inputs", tuple(map(len, cells.axes)), MAX_VOXELS)
    counts = _pixel_counts(cells, [field.cells for field in placed.values()])
    pixels = [np.linspace(axis.edges[0], axis.edges[-1], n + 1) for axis, n in zip(cells.axes, counts)]
    flat, periods, losses = cells.with_axes(_as_lengths(cells)), [axis.period for axis in cells.axes], []
    bounds = np.array([axis.edges[[0, -1]] for axis in flat.axes])
    for key, field in placed.items():
        values, own = field.values, [a.turned_to(b).edges for a, b in zip(field.cells.axes, cells.axes)]
        if not all(len(a) == len(b) and np.allclose(a, b, 0, 1e-6 * (b[1] - b[0])) for a, b in zip(own, pixels)):
            values, sizes = resampled(values, pixels, own, periods), prod(np.ix_(*map(np.diff, own)))
            turns = [axis.period for axis in field.cells.axes]
            change = abs(resampled(values, own, pixels, turns) - field.values)
            losses.append((change * sizes).sum() / (field.values * sizes).sum())
        rasters[key] = Raster(values, bounds, placed=True)
    if losses:
        log.info(f"The inputs are resampled on {' × '.join(map(str, counts))} even pixels, with their mass kept.")
    return OnPixels(rasters, plain, flat, sum(losses) / len(fields))


def _plain(place: str, field: Labelled) -> Raster:
    """In the file's own order, less the dimensions of one cell."""
    ones = tuple(k for k, n in enumerate(field.values.shape) if n == 1)[: field.values.ndim - 1]
    arrange = partial(np.expand_dims, axis=ones)
    form = Format(partial(_write, field.cells.labels, arrange), arrange)
    return from_array(place, field.values.squeeze(ones), form)


def _pixel_counts(cells: Cells, inputs: Sequence[Cells]) -> list[int]:
    """As fine as the finest cell; and twice that where cells are uneven, since pixels then cut across them."""
    wanted = []
    for k, axis in enumerate(cells.axes):
        axes = [axis, *(each.axes[k] for each in inputs)]
        wanted.append(axis.length / min(np.diff(a.edges).min() / (1 if a.is_even else 2) for a in axes))
    own = np.array([len(axis) for axis in cells.axes])
    most = max(4 * max(prod(map(len, each.axes)) for each in inputs), _AFFORDABLE)
    if own.prod() > most:  # grids far apart
        return np.maximum(own * (most / own.prod()) ** (1 / len(own)), 1).astype(int).tolist()
    factors = np.array(wanted) / own
    if factors.prod() > most / own.prod():
        factors **= np.log(most / own.prod()) / np.log(factors.prod())
    # Even cells are cut into whole parts, so that they come back as they were.
    factors = np.where([axis.is_even for axis in cells.axes], np.ceil(factors - 0.01), factors)
    return np.rint(own * factors).astype(int).tolist()


def _as_lengths(cells: Cells) -> list[Axis]:
    """Angles become kilometres, along a meridian or along the parallel in the middle."""
    variables = cells.labels.dataset.coords.variables
    latitudes = [
        float(np.nanmean(variable.values)) * degrees(unit_of(variable.attrs))
        for name, variable in variables.items()
        if variable.dtype.kind in "iuf" and kind_of(name, variable.attrs) in ("lat", "rlat")
    ]
    per_degree, parallel = np.radians(EARTH_RADIUS), np.cos(np.radians(latitudes[0] if latitudes else 0))
    return [
        replace(axis, direction=axis.direction._replace(kind=axis.direction.letter)).scaled(
            per_degree * (parallel if axis.is_longitude else 1) if axis.direction.is_angle else 1
        )
        for axis in cells.axes
    ]


def _arranged(cells: Cells, frame: Array, own: tuple[int, ...], pixels: Array) -> Array:
    def means(axis: Axis, ends: Array, count: int) -> sparse.csr_array:
        """Those of the part of each cell that the pixels cover, so that a constant stays one."""
        parts = shares(axis.edges, np.linspace(ends[0], ends[1], count + 1))
        return sparse.csr_array(sparse.diags_array(1 / parts.sum(axis=1).clip(1e-300)) @ parts)

    return cells.arranged(
        pixels if pixels.shape == own else along_axes(map(means, cells.axes, frame, pixels.shape), pixels)
    )


def _write(labels: Labels, arrange: Callable[[Array], Array], raster: Raster, directory: Path) -> list[str]:
    return write_netcdf(labels, arrange(raster.values), directory)
