"""A run's labelled inputs, read and turned to run along x, y and z."""

import logging
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.densities.labelled.axis import Axis, make_axis
from fenicsbary.errors import InputError
from fenicsbary.formats.cf import Direction, degrees, dimensions_of, metres, unit_of
from fenicsbary.formats.checks import as_density, report_missing, within_memory
from fenicsbary.formats.labels import Labels
from fenicsbary.formats.netcdf import one_variable, open_netcdf, read_slice, variable_of
from fenicsbary.problem.config import DensityTable

log = logging.getLogger("fenicsbary")

EARTH_RADIUS = 6371.0  # km


@dataclass(frozen=True, eq=False)
class Cells:
    """Where the values of a labelled array lie. With no axes it is a plain array, in its own order."""

    labels: Labels
    shape: tuple[int, ...]  # the user's
    axes: tuple[Axis, ...]  # of more than one cell
    # On a curvilinear grid the axes count cells, and these are their centres (x, y, 3).
    positions: Array | None = None
    is_curved_on_earth: bool = False

    @property
    def is_on_earth(self) -> bool:
        return self.is_curved_on_earth or sum(axis.direction.is_angle for axis in self.axes) == 2

    def with_axes(self, axes: Sequence[Axis]) -> "Cells":
        """The axes may have been continued."""
        labels, sizes = self.labels, dict(zip(self.labels.dims, self.shape))
        if longer := {a.direction.dim: len(a.labels) for a in axes if len(a.labels) != sizes[a.direction.dim]}:
            coordinates = {a.direction.coordinate or a.direction.dim: (a.direction.dim, a.labels) for a in axes}
            labels, sizes = labels.continued(list(longer), coordinates), sizes | longer
        return replace(self, labels=labels, shape=tuple(sizes.values()), axes=tuple(axes))

    def turned(self, values: Array) -> Array:
        """From the user's order to (x, y, z)."""
        moved = np.moveaxis(values, self._places, range(len(self.axes))).reshape([len(a.labels) for a in self.axes])
        return moved[np.ix_(*(axis.order for axis in self.axes))]

    def arranged(self, values: Array) -> Array:
        """From (x, y, z) to the user's order."""
        taken = values[np.ix_(*(axis.cells for axis in self.axes))]
        return np.ascontiguousarray(taken.transpose(np.argsort(self._places))).reshape(self.shape)

    @property
    def _places(self) -> list[int]:
        return [self.labels.dims.index(axis.direction.dim) for axis in self.axes]


@dataclass(frozen=True, eq=False)
class Labelled:
    values: Array  # (x, y, z): the mean density in each cell
    cells: Cells
    missing: int


def read_fields(tables: Mapping[str, DensityTable]) -> dict[str, Labelled]:
    """Of DataArrays and netCDF files, with lengths in one unit."""
    fields = {}
    for file, run in groupby(tables, lambda key: tables[key].file):
        if file is None:
            for key in run:
                with within_memory(key):
                    fields[key] = _field(key, *variable_of(key, tables[key].data))
            continue
        with open_netcdf(file) as dataset:
            for key in run:
                fields[key] = _field(key, *one_variable(file, dataset, tables[key].field, tables[key].index))
    report_missing({key: (field.missing, field.values.size) for key, field in fields.items()})
    placed = {key: field for key, field in fields.items() if field.cells.axes}
    _require_alike(placed)
    return fields | _in_one_unit(placed)


def write_netcdf(labels: Labels, values: Array, directory: Path) -> list[str]:
    (directory / "barycenter.nc").write_bytes(labels.netcdf(values))
    return ["barycenter.nc"]


def directions(longitudes: Array, latitudes: Array) -> Array:
    """Unit vectors (..., 3), from degrees."""
    east, north = np.broadcast_arrays(np.radians(longitudes), np.radians(latitudes))
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def _field(place: str, dataset: Any, name: Hashable) -> Labelled:
    dimensions = dimensions_of(dataset[name])
    if dimensions.doubt and not dimensions.is_grid:
        raise InputError(f"{place}: {dimensions.doubt}")
    if dimensions.doubt:
        log.warning(f"{place} is read as a plain array, since {dimensions.doubt}")
    if dimensions.stacked:
        raise InputError(f"{place} holds several densities where one is wanted.\n  Give one slice of it.")
    values, labels = read_slice(place, dataset, name)
    cells = Cells(labels, values.shape, ())
    space = [direction for direction in dimensions.space if dataset.sizes[direction.dim] > 1]
    if dimensions.is_placed and space:
        cells = _placed(place, cells, space)
        values = cells.turned(values)
    is_missing = np.isnan(values)
    if is_missing.all():
        raise InputError(
            f"{place}: all its values are missing.\n  Leave it out, or check its fill value and valid range."
        )
    values = as_density(place, np.where(is_missing, 0, values))
    if not values.any():
        raise InputError(f"{place} is zero everywhere.\n  Leave it out, or give it some mass.")
    return Labelled(values, cells, int(is_missing.sum()))


def _placed(place: str, cells: Cells, space: list[Direction]) -> Cells:
    dataset, sizes = cells.labels.dataset, dict(zip(cells.labels.dims, cells.shape))
    given = {d: dataset.variables[d.coordinate].squeeze() for d in space if d.coordinate is not None}
    if (sum(d.is_angle for d in space) == 2 or any(c.ndim > 1 for c in given.values())) and len(space) > 2:
        dim = space[2].dim
        raise InputError(
            f'{place} has levels along "{dim}", but a sphere or a curvilinear grid has two dimensions.\n'
            f'  Take one level, with index = {{ {dim} = 0 }} or array.isel({dim}=0), or sum over "{dim}".'
        )
    if any(coordinate.ndim > 1 for coordinate in given.values()):
        dims = [direction.dim for direction in space]
        x, y = (c.transpose(*dims).values * _scale(d, c) for d, c in given.items())
        # Coordinates from meshgrid vary along one dimension each.
        for across, along in ((0, 1), (1, 0)):
            if not np.ptp(x, axis=along).any() and not np.ptp(y, axis=across).any():
                straight = space[0]._replace(dim=dims[across]), space[1]._replace(dim=dims[along])
                given = {d: c.isel({other.dim: 0}) for d, other, c in zip(straight, straight[::-1], given.values())}
                space = list(straight)
                break
        else:
            return _curvilinear(place, cells, space, x, y)

    def axis(direction: Direction) -> Axis:
        if (coordinate := given.get(direction)) is None:
            return make_axis(place, direction, np.arange(float(sizes[direction.dim])), 1.0, None)
        bounds = dataset.variables.get(str({**coordinate.encoding, **coordinate.attrs}.get("bounds")))
        fits = bounds is not None and bounds.dims[:1] == coordinate.dims and bounds.shape[1:] == (2,)
        return make_axis(
            place, direction, coordinate.values, _scale(direction, coordinate), bounds.values if fits else None
        )

    return replace(cells, axes=tuple(map(axis, space)))


def _scale(direction: Direction, coordinate: Any) -> float:
    return degrees(unit_of(coordinate.attrs)) if direction.is_angle else 1.0


def _curvilinear(place: str, cells: Cells, space: list[Direction], x: Array, y: Array) -> Cells:
    is_on_earth, x, y = space[0].is_angle, x.astype(np.float64), y.astype(np.float64)
    if not ((abs(x) < 1e100) & (abs(y) < (90.001 if is_on_earth else 1e100))).all():
        raise InputError(
            f"{place}: its curvilinear grid has cells with no valid position.\n"
            "  Cut those rows or columns off, or regrid it to longitude and latitude."
        )
    positions = EARTH_RADIUS * directions(x, y) if is_on_earth else np.stack([x, y, 0 * x], axis=-1)
    axes = []
    for along, direction in enumerate(space):
        rows = np.moveaxis(positions, along, 0)
        axis = make_axis(
            place, Direction(direction.letter, direction.dim, None), np.arange(float(len(rows))), 1.0, None
        )
        # The grid closes if one more step would lead from its last cells to its first.
        step, miss = (np.linalg.norm(v, axis=-1) for v in (rows[-1] - rows[-2], 2 * rows[-1] - rows[-2] - rows[0]))
        axes.append(replace(axis, period=float(len(rows))) if (miss <= 0.5 * step).all() else axis)
    return replace(cells, axes=tuple(axes), positions=positions, is_curved_on_earth=is_on_earth)


def _require_alike(fields: Mapping[str, Labelled]) -> None:
    def kinds(cells: Cells) -> str:
        return "a curvilinear grid" if cells.positions is not None else ", ".join(a.direction.kind for a in cells.axes)

    for first, ours in [(key, field.cells) for key, field in fields.items()][:1]:
        for key, theirs in ((key, field.cells) for key, field in fields.items()):
            if kinds(theirs) != kinds(ours):
                raise InputError(
                    f"{key} lies along {kinds(theirs)}, but {first} along {kinds(ours)}.\n"
                    "  Give all of them the same kind of coordinates."
                )
            if ours.positions is not None and not _is_same_place(ours.positions, theirs.positions):
                raise InputError(
                    f"{key} and {first} lie on different curvilinear grids.\n  Regrid one of them to the other's."
                )
        ours_mapped = _mapping(ours.labels)
        for key, field in fields.items():
            if ours_mapped and _mapping(field.cells.labels) not in ({}, ours_mapped) and kinds(ours) != "lon, lat":
                log.warning(
                    f"{key} has another grid mapping than {first}, and is placed as if it had the same.\n"
                    "  If the two are to lie where they do on the Earth, reproject one of them."
                )
                break


def _is_same_place(ours: Array, theirs: Array | None) -> bool:
    step = np.median(np.linalg.norm(np.diff(ours, axis=0), axis=-1))
    return theirs is not None and ours.shape == theirs.shape and bool(abs(ours - theirs).max() <= 0.05 * step)


def _mapping(labels: Labels) -> dict[str, list[float]]:
    """The numbers that define its map projection."""
    mapping = labels.dataset.variables.get(str(labels.attributes.get("grid_mapping")))
    numbers = {key: np.ravel(value) for key, value in ({} if mapping is None else mapping.attrs).items()}
    return {key: value.astype(np.float32).tolist() for key, value in numbers.items() if value.dtype.kind in "iuf"}


def _in_one_unit(fields: Mapping[str, Labelled]) -> dict[str, Labelled]:
    """That of the first axis that has one, or kilometres beside an angle."""

    def unit(cells: Cells, axis: Axis) -> str:
        name = axis.direction.coordinate
        return "km" if axis.direction.is_angle else "" if name is None else unit_of(cells.labels.dataset[name].attrs)

    units = {key: [unit(field.cells, axis) for axis in field.cells.axes] for key, field in fields.items()}
    named = [unit for row in units.values() for unit in row if unit not in ("", "1")]
    common = "km" if any(a.direction.is_angle for f in fields.values() for a in f.cells.axes) else None
    common = common or next(filter(metres, named), "")
    if len(others := {common if metres(unit) else unit for unit in named}) > 1:
        log.warning(
            f"the coordinates are in {' and '.join(sorted(others))}, and one of each counts as the same length.\n"
            "  Rescale them if that is not meant."
        )
    if len({metres(unit) for unit in named} - {None}) > 1:
        log.info(f"The coordinates differ in their unit of length, so lengths are in {common}.")

    def converted(field: Labelled, row: list[str]) -> Labelled:
        factors = ((metres(unit) or 0) / (metres(common) or 1) or 1 for unit in row)
        axes = tuple(axis.scaled(factor) for axis, factor in zip(field.cells.axes, factors))
        return replace(field, cells=replace(field.cells, axes=axes))

    return {key: converted(field, units[key]) for key, field in fields.items()}


def common_cells(fields: Mapping[str, Labelled]) -> Cells:
    """Those of the first, continued to hold the others."""
    first, *_ = every = [field.cells for field in fields.values()]
    if first.positions is not None:
        return first
    return first.with_axes([axis.covering([cells.axes[k] for cells in every]) for k, axis in enumerate(first.axes)])
