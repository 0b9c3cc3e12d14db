"""The dimensions, coordinates and attributes of an input, for results to be given back with. They need xarray."""

import io
import json
import sys
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from numbers import Real
from typing import Any

import numpy as np

from fenicsbary.arrays import Array

EXTRA = 'Install the extra "xarray": pip install xarray h5netcdf cftime.'
_UNNAMED = "fenicsbary_values"
# They describe the input's own numbers, and a reader would apply them to a result's.
_OF_THE_VALUES = (
    "_FillValue missing_value scale_factor add_offset _Unsigned valid_range valid_min valid_max actual_range "
    "unpacked_valid_range ancillary_variables coordinates"
).split()


def is_xarray(value: object) -> bool:
    """Whether it is a DataArray or a Dataset. Whoever has one has loaded xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Dataset)


def import_xarray(purpose: str) -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError(f"{purpose} needs xarray ({error}).\n  {EXTRA}") from None
    return xarray


@dataclass(frozen=True, eq=False)
class Labels:
    dataset: Any  # the coordinates, their bounds and grid mapping, and the global attributes
    name: Hashable
    dims: tuple[Hashable, ...]
    attributes: Mapping[Hashable, Any]
    is_classic: bool = False  # of a netCDF 3 file

    def on(self, values: Array) -> Any:
        """A DataArray. Coordinates that do not fit the values are left out."""
        xarray = import_xarray("to_xarray")
        if values.ndim != len(self.dims):
            return xarray.DataArray(values, name=self.name)
        sizes = dict(zip(self.dims, values.shape))
        coordinates = {
            name: variable.copy()
            for name, variable in self.dataset.coords.variables.items()
            if all(sizes.get(dim) == size for dim, size in variable.sizes.items())
        }
        return xarray.DataArray(values, coordinates, self.dims, self.name, dict(self.attributes))

    def continued(self, dims: Collection[Hashable], coordinates: Mapping[Hashable, tuple[Hashable, Array]]) -> "Labels":
        """Without what varies along `dims`, whose lengths change. Of that, `coordinates` gives those of space anew."""
        dataset = self.dataset.drop_dims(dims, errors="ignore")
        for name, (dim, values) in coordinates.items():
            if name not in dataset.variables:
                old = self.dataset[name].attrs if name in self.dataset.variables else {}
                attributes = {key: value for key, value in old.items() if key not in (*_OF_THE_VALUES, "bounds")}
                dataset = dataset.assign_coords({name: (dim, values, attributes)})
        return replace(self, dataset=dataset)

    def netcdf(self, values: Array, unnamed: str = "barycenter") -> bytes:
        """A file of these values. It is made in memory, so that a full disk raises OSError when it is written."""
        array = self.on(values)
        fitting = [
            name
            for name, variable in self.dataset.variables.items()
            if all(array.sizes.get(dim, size) == size for dim, size in variable.sizes.items())
        ]
        name = unnamed if self.name is None or self.name in self.dataset.variables else self.name
        dataset = self.dataset[fitting].assign({name: array.variable})
        return _as_netcdf(dataset, self.is_classic or not find_spec("h5netcdf"))

    def stored(self) -> bytes:
        """For `restored`: a line of JSON, and a netCDF file in which the variable has no dimensions."""
        about = {"name": None if self.name is None else str(self.name), "dims": [*map(_netcdf_name, self.dims)]}
        dataset = self.dataset.assign({_UNNAMED: ((), np.int8(0), self.attributes)})
        return json.dumps(about).encode() + b"\n" + _as_netcdf(dataset, not find_spec("h5netcdf"))


def labels_of(dataset: Any, name: Hashable, is_classic: bool = False) -> Labels:
    """Of the variable `name`. Whatever else the dataset holds is kept beside it."""
    variable = dataset.variables[name]
    attributes = {key: value for key, value in variable.attrs.items() if key not in _OF_THE_VALUES}
    if isinstance(mapping := variable.encoding.get("grid_mapping"), str):
        attributes["grid_mapping"] = mapping
    return Labels(dataset.drop_vars([name]), None if name == _UNNAMED else name, variable.dims, attributes, is_classic)


def as_dataset(array: Any) -> tuple[Any, Hashable]:
    """A Dataset that holds the DataArray, and its name there."""
    name = _UNNAMED if array.name is None or array.name in array.coords or array.name in array.dims else array.name
    return array.to_dataset(name=name), name


def restored(stored: bytes) -> Labels:
    line, _, content = stored.partition(b"\n")
    about, xarray = json.loads(line), import_xarray("to_xarray")
    engine = "scipy" if content.startswith(b"CDF") else "h5netcdf"
    dataset = xarray.load_dataset(io.BytesIO(content), engine=engine, decode_times=False, decode_timedelta=False)
    attributes = dataset[_UNNAMED].attrs
    return Labels(with_dates(dataset.drop_vars(_UNNAMED)), about["name"], tuple(about["dims"]), attributes)


def with_dates(dataset: Any) -> Any:
    """With times as dates and durations, unless their units are not understood, as "months since" are not."""
    import xarray

    try:
        return xarray.decode_cf(dataset, mask_and_scale=False, decode_coords=False).load()
    except (ValueError, OverflowError, ImportError):
        return dataset


def _as_netcdf(dataset: Any, is_classic: bool) -> bytes:
    import xarray

    def written(variables: Mapping[Hashable, Any], attributes: Mapping[Hashable, Any]) -> bytes:
        held = xarray.Dataset({_netcdf_name(name): _writable(v) for name, v in variables.items()}, attrs=attributes)
        held = held.set_coords([_netcdf_name(name) for name in variables if name in dataset.coords])
        return bytes(held.to_netcdf(engine="scipy" if is_classic else "h5netcdf"))

    try:
        return written(dataset.variables, _writable_attributes(dataset.attrs))
    except (TypeError, ValueError, AttributeError, OverflowError):
        # xarray holds Python objects that no file can. They must not cost a run its results.
        numeric = {name: v for name, v in dataset.variables.items() if v.dtype.kind in "iuf"}
        words = ("units", "standard_name", "long_name", "axis")
        bare = {
            name: xarray.Variable(v.dims, v.values.astype(float), {k: str(v.attrs[k]) for k in words if k in v.attrs})
            for name, v in numeric.items()
        }
        return written(bare, {})


def _writable(variable: Any) -> Any:
    import xarray

    encoding = {key: variable.encoding[key] for key in ("units", "calendar") if key in variable.encoding}
    if variable.dtype.kind == "f" and "_FillValue" not in variable.attrs and not np.isnan(variable.values).any():
        encoding["_FillValue"] = None
    dims = tuple(map(_netcdf_name, variable.dims))
    return xarray.Variable(dims, variable.values, _writable_attributes(variable.attrs), encoding)


def _writable_attributes(attributes: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    def writable(value: Any) -> Any:
        if isinstance(value, bool | np.bool_):
            return np.int8(value)
        is_list = isinstance(value, list | tuple | np.ndarray) and all(isinstance(entry, Real) for entry in value)
        return value if is_list or isinstance(value, str | bytes | Real) else str(value)

    return {_netcdf_name(key): writable(value) for key, value in attributes.items() if value is not None}


def _netcdf_name(name: Hashable) -> str:
    """A slash would make a group."""
    return str(name).replace("/", "_") or "_"
