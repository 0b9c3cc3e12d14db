"""netCDF 3 and 4, and xarray's arrays in memory: the variable that is a density, and its slices."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.errors import InputError
from fenicsbary.formats.cf import dimensions_of, kind_of
from fenicsbary.formats.checks import MAX_PIXELS, MAX_VOXELS, Refusal, choose, reading, require_real, require_size
from fenicsbary.formats.labels import EXTRA, Labels, as_dataset, labels_of, with_dates
from fenicsbary.formats.text import unpacked

NETCDF_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")
MAX_SLICES = 10_000
# The attributes by which a variable names others that serve it.
_REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables", "formula_terms")
# What netCDF puts where nothing was written, if the variable names no fill value. Bytes have none.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "f4": 15 * 2.0**119}
_DEFAULT_FILLS["f8"] = _DEFAULT_FILLS["f4"]


def is_netcdf(path: Path | None) -> bool:
    """By its name."""
    return path is not None and path.name.lower().removesuffix(".gz").endswith(NETCDF_SUFFIXES)


@contextmanager
def open_netcdf(path: Path) -> Iterator[Any]:
    """A Dataset of which no values have been read or unpacked. What reading it raises becomes one message."""
    with reading(path, "netCDF"), unpacked(path) as plain:
        with plain.open("rb") as stream:
            start = stream.read(4)
        if not find_spec("xarray"):
            raise Refusal(f"reading netCDF needs xarray.\n  {EXTRA}")
        import xarray

        # An index would load its coordinate, however long that is declared to be.
        raw: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
        with xarray.open_dataset(plain, create_default_indexes=False, cache=False, **raw, **_engine(start)) as dataset:
            dataset.encoding["is_classic"] = start.startswith(b"CDF")
            yield dataset


def _engine(start: bytes) -> dict[str, Any]:
    if start in (b"CDF\x01", b"CDF\x02"):
        return {"engine": "scipy"}
    if start not in (b"CDF\x05", b"\x89HDF"):
        raise ValueError("its header is not that of one")
    if start == b"\x89HDF" and find_spec("h5netcdf"):
        return {"engine": "h5netcdf", "phony_dims": "sort"}
    if find_spec("netCDF4"):
        return {"engine": "netcdf4"}
    if start == b"\x89HDF":
        raise Refusal(f"reading netCDF 4 needs h5netcdf.\n  {EXTRA}")
    raise Refusal("it is in the CDF-5 format.\n  Install the package netCDF4, or convert it with nccopy -k nc4.")


def one_variable(place: object, dataset: Any, field: str | None, index: Mapping[str, int] | None) -> tuple[Any, Any]:
    """The dataset cut down to the density's variable at `index`, with those that describe it; and its name."""
    variables = dataset.variables
    # Some programs do not declare longitude and latitude as coordinates.
    places = [name for name in dataset.data_vars if kind_of(name, variables[name].attrs) in ("lon", "lat")]
    dataset = dataset.set_coords([name for name in places if name != field])
    if field not in dataset.data_vars:
        serving = {word for variable in variables.values() for word in _named_by(variable, _REFERENCES)}
        names = [n for n, v in dataset.data_vars.items() if v.ndim and v.dtype.kind in "biuf" and n not in serving]
        ranks = {name: len(dimensions_of(dataset[name]).space) for name in names}
        best = {str(name): name for name in names if field is not None or ranks[name] == max(ranks.values())}
        field = best[choose(place, best, field)]
    array = dataset[field]
    for dim, position in (index or {}).items():
        if dim not in array.dims or not 0 <= position < array.sizes[dim]:
            sizes = ", ".join(f"{dim} ({size})" for dim, size in array.sizes.items())
            raise InputError(
                f"{place}: `index` has {dim} = {position}, but the dimensions are {sizes}.\n"
                "  Name one of them, and count from 0."
            )
    described = (array.variable, *array.coords.variables.values())
    beside = {word for variable in described for word in _named_by(variable, ("bounds", "grid_mapping"))}
    kept = {field, *array.coords, *(name for name in beside if name in variables and variables[name].ndim <= 3)}
    return dataset.drop_vars([name for name in variables if name not in kept]).isel(index, drop=True), field


def variable_of(place: object, data: Any) -> tuple[Any, Any]:
    """The same for a DataArray, or a Dataset, in memory."""
    return one_variable(place, data, None, None) if hasattr(data, "data_vars") else as_dataset(data)


def _named_by(variable: Any, keys: tuple[str, ...]) -> list[str]:
    said = {**variable.encoding, **variable.attrs}
    return [word.rstrip(":") for key in keys for word in str(said.get(key, "")).split()]


def require_sizes(place: object, dataset: Any, name: Hashable) -> None:
    """A file may declare any size, and hold nothing."""
    array = dataset[name]
    require_real(place, array.dtype)
    stacked = dimensions_of(array).stacked
    shape = tuple(size for dim, size in array.sizes.items() if dim not in stacked and size != 1) or (1,)
    require_size(place, shape, MAX_VOXELS if len(shape) == 3 else MAX_PIXELS)
    count = prod(array.sizes[dim] for dim in stacked)
    sizes = ", ".join(f"{array.sizes[dim]:,} along {dim}" for dim in stacked)
    if not count:
        raise InputError(f"{place}: it holds no density, with {sizes}.\n  Give one that holds values.")
    if count > MAX_SLICES or count * prod(shape) > MAX_VOXELS:
        raise InputError(
            f"{place}: it holds {count:,} densities of {prod(shape):,} values, with {sizes}. The limits are "
            f"{MAX_SLICES:,} densities and {MAX_VOXELS:,} values.\n  Choose some with `index`, or in xarray."
        )
    for other, variable in dataset.variables.items():
        if prod(variable.shape) > 8 * count * prod(shape) + 1000:
            raise InputError(f'{place}: "{other}" is far larger than the values that it describes.\n  Leave it out.')


def slices(place: object, dataset: Any, name: Hashable) -> list[tuple[dict[Any, int], str]]:
    """The index and the label of each density. A variable that stacks none has one, with neither."""
    require_sizes(place, dataset, name)
    stacked = dimensions_of(dataset[name]).stacked
    naming = [dim for dim in stacked if dataset.sizes[dim] > 1] or stacked
    words = {dim: _words(dataset, dim) for dim in naming}
    indices = (dict(zip(stacked, index)) for index in np.ndindex(*(dataset.sizes[dim] for dim in stacked)))
    return [(index, " ".join(words[dim][index[dim]] for dim in naming)) for index in indices]


def _words(dataset: Any, dim: Hashable) -> list[str]:
    import xarray

    along = [name for name, c in dataset.coords.variables.items() if c.dims == (dim,)]
    if not along:
        return [str(position) for position in range(dataset.sizes[dim])]
    variable = dataset.variables[dim if dim in along else along[0]]
    labels = with_dates(xarray.Dataset({"labels": variable.to_base_variable()}))["labels"].values
    if labels.dtype.kind == "M":
        units = (unit for unit in ("D", "m", "s") if (labels.astype(f"M8[{unit}]") == labels).all())
        return np.datetime_as_string(labels.astype(f"M8[{next(units, 'ns')}]")).tolist()
    if labels.dtype.kind == "m":
        return [f"{hours:g} h" for hours in labels / np.timedelta64(1, "h")]
    return [(label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip() for label in labels]


def read_slice(place: object, dataset: Any, name: Hashable) -> tuple[Array, Labels]:
    """The unpacked values, with NaN for those that are missing, and what labels them."""
    import xarray

    require_sizes(place, dataset, name)
    raw = dataset.variables[name].compute()
    decoded = xarray.decode_cf(dataset.assign({name: raw}), decode_times=False, decode_timedelta=False).compute()
    values = decoded[name].values.astype(np.float64)
    values[_is_invalid(raw, values)] = np.nan
    labels = labels_of(decoded, name, dataset.encoding.get("is_classic", False))
    return values, replace(labels, dataset=with_dates(labels.dataset))


def _is_invalid(raw: Any, unpacked: Array) -> Any:
    """The values that CF counts as missing, and that xarray leaves as they are."""
    said, values = raw.attrs, raw.values
    invalid = np.zeros(values.shape, bool)
    if "_FillValue" not in said and "_Unsigned" not in said and values.dtype.str[1:] in _DEFAULT_FILLS:
        # In memory, the largest whole number is a saturated pixel.
        is_stored = "source" in raw.encoding or values.dtype.kind != "u"
        invalid |= is_stored & (values == _DEFAULT_FILLS[values.dtype.str[1:]])
    limits = np.ravel(said.get("valid_range", [said.get("valid_min", -np.inf), said.get("valid_max", np.inf)]))
    if limits.shape != (2,) or limits.dtype.kind not in "iuf" or "_Unsigned" in said:
        return invalid
    # The limits should be in the file's own numbers. Some files have them unpacked, which their type shows.
    given = [said[key] for key in ("valid_range", "valid_min", "valid_max") if key in said]
    is_packed = np.dtype(raw.encoding.get("dtype", values.dtype)).kind != "f"
    if is_packed and all(np.asarray(limit).dtype.kind == "f" for limit in given):
        values, slack = unpacked, abs(float(np.ravel({**raw.encoding, **said}.get("scale_factor", 0))[0]))
    elif {"scale_factor", "add_offset"} & raw.encoding.keys():  # xarray has unpacked the values
        values, slack = (values - raw.encoding.get("add_offset", 0)) / raw.encoding.get("scale_factor", 1), 0.5
    else:
        slack = 0.0
    return invalid | (values < limits[0] - slack) | (values > limits[1] + slack)
