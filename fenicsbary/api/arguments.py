"""The Python functions' arguments as a config. Arrays and meshes are copied, so what is saved is what was solved."""

import difflib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from numbers import Number
from pathlib import Path
from typing import Any, Literal, TypedDict, cast

import numpy as np
from mpi4py import MPI  # noqa: F401
from numpy.typing import ArrayLike
import dolfinx

from fenicsbary.api.labelled import is_placed, with_like_coordinates
from fenicsbary.api.shape_warnings import about_shapes, about_stack
from fenicsbary.config import check_config
from fenicsbary.config.stacks import unstacked
from fenicsbary.errors import InputError, warn
from fenicsbary.formats.checks import report_missing
from fenicsbary.formats.labels import as_dataset, is_xarray, labels_of
from fenicsbary.formats.netcdf import is_netcdf
from fenicsbary.problem.config import Config, DensityTable, DomainTable, LinearSolver, Mean, ProblemTable
from fenicsbary.problem.samples import Samples


class Options(TypedDict, total=False):
    """The config's keys of these names. Those of a density take one value for all, or one for each."""

    names: Sequence[str]
    mass: float | Sequence[float | None] | None
    beta: float | Sequence[float]
    mobility: str | Sequence[str]
    potential: str | Sequence[str | None] | None
    bounds: Sequence[Sequence[float]]
    cells: Sequence[int]
    periodic: Sequence[bool]
    degree: int
    time_cells: int
    time_degree: int
    alpha: float | Sequence[float]
    network: Literal["cycle", "complete", "growth"] | ArrayLike
    reaction_mobility: Mean
    max_density: float | None
    obstacle: str | os.PathLike[str] | None
    method: Literal["auto", "fast", "paper", "static"]
    linear_solver: LinearSolver
    tolerance: float
    max_iterations: int
    snapshots: int
    accuracy: float


_DENSITY_OPTIONS = ("weights", "names", "mass", "beta", "mobility", "potential")
_TABLE_OPTIONS = {
    "domain": ("bounds", "cells", "periodic"),
    "discretization": ("degree", "time_cells", "time_degree"),
    "reaction": ("alpha", "network", "reaction_mobility"),
    "constraints": ("max_density", "obstacle", "obstacle_file"),
    "solver": ("method", "accuracy", "linear_solver", "tolerance", "max_iterations"),
    "output": ("snapshots",),
}
_KEYS = {"weights": "weight", "names": "name", "reaction_mobility": "mobility"}


def checked_config(
    densities: Any, targets: Any, domain: object, options: Mapping[str, Any], weights: ArrayLike | None = None
) -> Config:
    if doubt := about_stack(densities, numbers(weights)):
        warn(doubt)
    config = check_config(config_of(densities, targets, domain, options, weights))
    if doubt := about_shapes(config):
        warn(doubt)
    return config


def config_of(
    densities: Any, targets: Any, domain: object, options: Mapping[str, Any], weights: ArrayLike | None = None
) -> Config:
    for name in options.keys() - Options.__annotations__.keys():
        near = difflib.get_close_matches(name, [*Options.__annotations__, "domain", "callback", "initial"], 1)
        raise InputError(
            f"unknown option {name!r}.\n  " + (f"Did you mean {near[0]!r}?" if near else "See help(barycenter).")
        )
    given = {name: numbers(value) for name, value in {**options, "weights": weights}.items() if value is not None}
    if _is_path(given.get("obstacle")):
        given["obstacle_file"] = given.pop("obstacle")

    def keys(names: Sequence[str]) -> dict[str, Any]:
        return {_KEYS.get(name, name): given[name] for name in names if name in given}

    place = _domain(domain)
    is_free = place.type in (None, "box") and place.file is None and place.mesh is None
    is_free = is_free and place.bounds is None and "bounds" not in given
    sources, ends = (_sources(group, place, is_free) for group in (densities, targets))
    tables = with_like_coordinates(sources + ends)
    config = Config(
        density=_tables(tables[: len(sources)], keys(_DENSITY_OPTIONS)),
        target=_tables(tables[len(sources) :], keys(["mass"])) if ends else (),
        problem=ProblemTable("distance" if len(targets) else "barycenter"),
        domain=place,
    )
    return replace(config, **{t: replace(getattr(config, t), **keys(names)) for t, names in _TABLE_OPTIONS.items()})


def _domain(domain: Any) -> DomainTable:
    if isinstance(domain, Mapping):
        known = [key.name for key in fields(DomainTable)]
        for name in domain.keys() - set(known):
            raise InputError(f"unknown key {name!r} in the domain.\n  Its keys are {', '.join(known)}.")
        return DomainTable(**{key: numbers(value) for key, value in domain.items()})
    if _is_path(domain):
        return DomainTable(file=domain)
    if isinstance(domain, str):
        return _domain({"type": domain})
    return DomainTable(mesh=domain.copy() if _is_pyvista(domain) else domain)


def _sources(densities: Any, domain: DomainTable, is_free: bool) -> tuple[DensityTable, ...]:
    """One table for each density. Coordinates count if the domain `is_free` for them to place the densities."""
    if is_xarray(densities) or _is_path(densities):
        if is_xarray(densities) and not is_placed(densities, is_free, warns=False):
            if doubt := about_stack(densities.values, None):
                warn(doubt)
            return _sources(list(densities), domain, is_free)
        if len(tables := _sources([densities], domain, is_free)) == 1:
            raise InputError(
                "the densities are one labelled array, and no dimension of it stacks several.\n"
                "  Write barycenter([first, second])."
            )
        return tables
    return unstacked([DensityTable(**_source(density, domain, is_free)) for density in densities])


def _tables(densities: Sequence[DensityTable], keys: Mapping[str, Any]) -> tuple[DensityTable, ...]:
    columns = {}
    for key, value in keys.items():
        is_list = (isinstance(value, Sequence) and not isinstance(value, str)) or np.ndim(value) > 0
        columns[key] = list(value) if is_list else [value] * len(densities)
        if len(columns[key]) != len(densities):
            raise InputError(
                f"there are {len(densities)} densities but {len(value)} values of {key}.\n  Give one each."
            )
    return tuple(
        replace(density, **{key: column[i] for key, column in columns.items()}) for i, density in enumerate(densities)
    )


def _source(density: Any, domain: DomainTable, is_free: bool) -> dict[str, Any]:
    density = plain(density)
    if is_xarray(density):
        if is_placed(density, is_free):
            return {"data": density}
        return _source(density.values, domain, is_free) | {"labels": labels_of(*as_dataset(density.copy()))}
    if isinstance(density, str) and density in getattr(domain.mesh, "array_names", ()):
        return {"field": density}
    if _is_path(density):
        return {"file": Path(density)}
    if isinstance(density, str):
        is_field = domain.file is not None and density.isidentifier() and density not in ("x", "y", "z", "pi")
        return {"field" if is_field else "expression": density}
    if _is_pyvista(density):
        return {"data": density.copy()}
    if callable(density) or isinstance(density, dolfinx.fem.Function | Samples):
        return {"data": density}
    try:
        array = np.array(np.ma.filled(density, 0) if np.ma.isMaskedArray(density) else numbers(density))
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise InputError(
            f"a density is a {type(density).__name__} that is no array of real numbers.\n"
            "  Give an array, a path, an expression, a function of x, Samples, or a DOLFINx Function."
        )
    if np.ma.isMaskedArray(density):
        report_missing({"a masked array": (int(np.ma.count_masked(density)), array.size)})
    return {"data": array}


def as_list(stack: Any) -> list[Any]:
    """The densities of a labelled array: its slices, or else its rows."""
    if not is_placed(stack, True, warns=False):
        return list(stack)
    return [table.data for table in unstacked([DensityTable(data=stack)])]


def is_stack(densities: object) -> bool:
    """Whether it may hold several densities."""
    if _is_path(densities):
        return is_netcdf(Path(cast(str, densities)))
    return is_xarray(densities) or (isinstance(densities, Sequence | np.ndarray) and not isinstance(densities, str))


def _is_pyvista(value: object) -> bool:
    return hasattr(value, "array_names")


def _is_path(value: object) -> bool:
    """An expression never ends in a dot and a word, other than the exponent of a number."""
    if isinstance(value, str):
        return re.search(r"\.(?![eE]\d+$)[A-Za-z]\w*$", value) is not None
    return isinstance(value, os.PathLike)


def numbers(value: Any) -> Any:
    """`plain`, without labels."""
    return plain(value, keeps_labels=False)


def plain(value: Any, keeps_labels: bool = True) -> Any:
    """Another library's array as NumPy's, or as a number, also inside lists. Anything else stays as it is."""
    if isinstance(value, list | tuple):
        return [plain(item, keeps_labels) for item in value]
    if not hasattr(type(value), "__array__") or (keeps_labels and is_xarray(value) and value.dims):
        return value
    try:
        # The variables of netCDF4 give masked arrays.
        if np.ma.isMaskedArray(array := np.asanyarray(value)):
            return array
        array = np.asarray(array)
    except Exception as error:
        raise InputError(
            f"a {type(value).__name__} cannot be read as an array: {error}\n  Convert it to a NumPy array first."
        ) from error
    return array if array.ndim else array.item()


def listed(densities: Any) -> list[Any]:
    """Lists of numbers, however nested, are one array."""
    densities = plain(densities)
    is_vector = isinstance(densities, list) and len(densities) > 0
    return list(densities) if is_vector and not isinstance(densities[0], Number | list) else [densities]
