"""Which dimensions of a labelled array are those of space, by the CF conventions and by their names."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

_STANDARD_NAMES = {
    "longitude": "lon", "latitude": "lat", "grid_longitude": "rlon", "grid_latitude": "rlat",
    "projection_x_coordinate": "x", "projection_y_coordinate": "y",
    **dict.fromkeys(["altitude", "height", "depth", "air_pressure"], "z"),
}  # fmt: skip
_NAMES = {
    **dict.fromkeys(["lon", "lons", "long", "longitude", "nav_lon", "xlong"], "lon"),
    **dict.fromkeys(["lat", "lats", "latitude", "nav_lat", "xlat"], "lat"),
    "rlon": "rlon", "rlat": "rlat",
    **dict.fromkeys(["x", "xc", "nx", "easting", "width"], "x"),
    **dict.fromkeys(["y", "yc", "ny", "northing"], "y"),
    **dict.fromkeys(["z", "zc", "nz", "altitude", "height", "depth"], "z"),
}  # fmt: skip
_LETTERS = {"lon": "x", "rlon": "x", "lat": "y", "rlat": "y"}
_METRES = {
    "km": 1e3, "kilometre": 1e3, "m": 1.0, "metre": 1.0, "cm": 1e-2, "centimetre": 1e-2, "mm": 1e-3, "millimetre": 1e-3,
    "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "micrometre": 1e-6, "micron": 1e-6, "nm": 1e-9, "nanometre": 1e-9,
    "ft": 0.3048, "foot": 0.3048, "feet": 0.3048,
}  # fmt: skip
_PRESSURES = ("pa", "hpa", "mb", "mbar", "millibar", "dbar", "decibar")
_NAMING = 'To place it, name them x, y and z, or lon and lat, or give their coordinates the attribute axis = "X", ...'


class Direction(NamedTuple):
    """One axis of space."""

    kind: str  # x, y, z; lon, lat; or rlon, rlat about a rotated pole
    dim: Hashable
    coordinate: Hashable | None  # it has two dimensions on a curvilinear grid

    @property
    def letter(self) -> str:
        return _LETTERS.get(self.kind, self.kind)

    @property
    def is_angle(self) -> bool:
        return self.kind in _LETTERS


@dataclass(frozen=True)
class Dimensions:
    space: tuple[Direction, ...]  # in the order x, y, z
    stacked: tuple[Hashable, ...]
    doubt: str | None = None  # why it is read as a plain array, and the cure
    is_grid: bool = True

    @property
    def is_placed(self) -> bool:
        return any(direction.coordinate is not None for direction in self.space)


def unit_of(attributes: Mapping[Any, Any]) -> str:
    """In lower case, in the singular and in one spelling."""
    unit = str(attributes.get("units", attributes.get("unit", ""))).strip().lower().replace("meter", "metre")
    return unit.removesuffix("s") if len(unit) > 3 else unit


def metres(unit: str) -> float | None:
    return _METRES.get(unit)


def degrees(unit: str) -> float:
    return 180 / np.pi if unit in ("rad", "radian") else 1.0


def kind_of(name: Hashable, attributes: Mapping[Any, Any]) -> str | None:
    """That of a `Direction`; "length" for one that does not say which axis it is; None if it is not of space."""
    unit, axis, named = unit_of(attributes), str(attributes.get("axis", "")).lower(), _NAMES.get(str(name).lower())
    if axis == "t" or " since " in unit:
        return None
    if kind := _STANDARD_NAMES.get(str(attributes.get("standard_name"))):
        return kind
    if way := re.fullmatch(r"deg(?:rees?)?[_ ]?(e|east|n|north)", unit):
        return "lon" if way[1][0] == "e" else "lat"
    if named in _LETTERS:
        return _LETTERS[named] if metres(unit) else named
    if axis in ("x", "y", "z"):
        return axis
    if named or "positive" in attributes or unit in _PRESSURES:
        return named or "z"
    return "length" if metres(unit) else None


def dimensions_of(array: Any) -> Dimensions:
    """Of a DataArray. No values are read. If no dimension is known to be of space, none stacks densities either."""
    numeric = {name: c for name, c in array.coords.variables.items() if c.ndim and c.dtype.kind in "iuf"}
    kinds = {name: kind for name, c in numeric.items() if (kind := kind_of(name, c.attrs))}
    found: dict[Hashable, Direction] = {}
    for dim in array.dims:
        along = [name for name in kinds if numeric[name].dims == (dim,)]
        if dim in along:
            along = [dim]
        elif dim in array.coords or len({_LETTERS.get(kinds[name], kinds[name]) for name in along}) > 1:
            # Members or times may each have a position, and stack all the same.
            along = []
        if along:
            found[dim] = Direction(kinds[along[0]], dim, along[0])
        elif dim not in numeric and (kind := kind_of(dim, {})):
            found[dim] = Direction(_LETTERS.get(kind, kind), dim, None)
    found |= _curvilinear(numeric, kinds, found)

    space = [direction for direction in found.values() if direction.kind != "length"]
    lengths = sorted((d for d in found.values() if d.kind == "length"), key=lambda direction: str(direction.dim))
    free = [letter for letter in "xyz" if letter not in {direction.letter for direction in space}]
    space += [direction._replace(kind=letter) for direction, letter in zip(lengths, free + ["z"] * len(lengths))]
    space.sort(key=lambda direction: direction.letter)
    letters, dims = [d.letter for d in space if array.sizes[d.dim] != 1], ", ".join(map(str, array.dims))
    if len(set(letters)) < len(letters):
        return Dimensions((), (), f"two of its dimensions ({dims}) run along the same axis of space.\n  {_NAMING}")
    dimensions = Dimensions(tuple(space), tuple(dim for dim in array.dims if space and dim not in found))
    if dimensions.is_placed:
        return dimensions
    if len(kinds) > 1:
        cause = f"its coordinates {', '.join(map(str, kinds))} are of scattered points, and not of a grid"
        return Dimensions((), (), f"{cause}.\n  Regrid it, or give the points as samples or as a mesh.", False)
    if not space:
        return Dimensions((), (), f"none of its dimensions ({dims}) is known to be one of space.\n  {_NAMING}")
    return dimensions


def _curvilinear(
    numeric: Mapping[Hashable, Any], kinds: Mapping[Hashable, str], straight: Mapping[Hashable, Direction]
) -> dict[Hashable, Direction]:
    """The directions of a pair of coordinates that vary along two dimensions, unless those have better ones."""
    for pair in (("lon", "lat"), ("x", "y")):
        names = [next((n for n in kinds if kinds[n] == kind and numeric[n].ndim > 1), None) for kind in pair]
        if None in names or set(dims := numeric[names[0]].dims[-2:]) != set(numeric[names[1]].dims[-2:]):
            continue
        own = [straight[dim] for dim in dims if dim in straight and straight[dim].coordinate is not None]
        # A projected grid has lengths along its dimensions, beside the longitudes and latitudes of its pixels.
        if len(own) == 2 and all(d.is_angle or metres(unit_of(numeric[d.coordinate].attrs)) for d in own):
            continue
        # By name, so that a transposed array is read alike.
        return {dim: Direction(kind, dim, name) for kind, dim, name in zip(pair, sorted(dims, key=str), names)}
    return {}
