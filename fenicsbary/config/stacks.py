"""One table for each density, where a netCDF file or a labelled array holds several."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from fenicsbary.config.checks import check_config, is_name, stem
from fenicsbary.formats.labels import is_xarray
from fenicsbary.formats.netcdf import is_netcdf, one_variable, open_netcdf, slices, variable_of
from fenicsbary.problem.config import Config, DensityTable


def with_slices(config: Config) -> Config:
    """Of a checked config. It reads the headers of netCDF files."""
    density, target = unstacked(config.density), unstacked(config.target)
    if not any(table.index or is_xarray(table.data) for table in density + target):
        return config
    return check_config(replace(config, density=density, target=target))


def unstacked(tables: Sequence[DensityTable]) -> tuple[DensityTable, ...]:
    """A slice is named by its label; and by its stack too, if the user named that or labels come twice."""
    stacks = [_slices(table, number) for number, table in enumerate(tables, 1)]
    taken = Counter(label or table.name for table, stack in zip(tables, stacks) for _, label in stack)
    found: list[DensityTable] = []
    for number, (table, stack) in enumerate(zip(tables, stacks), 1):
        default = stem(table.file) or str(number)
        is_named, is_repeated = table.name not in ("", default), any(taken[label] > 1 for _, label in stack)
        for part, label in stack:
            if label and not (len(stack) == 1 and (is_named or is_repeated)):
                name = f"{table.name or default} {label}" if is_named or (is_repeated and len(tables) > 1) else label
                part = replace(part, name=name if is_name(name) else "")
            found.append(part)
    names = Counter(table.name for table in found)
    return tuple(
        replace(table, name=f"{table.name[:80]}-{number}") if table.name and names[table.name] > 1 else table
        for number, table in enumerate(found, 1)
    )


def _slices(table: DensityTable, number: int) -> list[tuple[DensityTable, str]]:
    data: Any = table.data
    if is_xarray(data):
        found = slices(f"input {number}", *variable_of(f"input {number}", data))
        # Copies, so that what is saved is what was solved.
        return [
            (replace(table, data=data.isel(index, drop=True).compute().copy(deep=True)), label)
            for index, label in found
        ]
    if table.file is None or not is_netcdf(table.file):
        return [(table, "")]
    with open_netcdf(table.file) as whole:
        found = slices(table.file, *one_variable(table.file, whole, table.field, table.index))
    return [(replace(table, index={**(table.index or {}), **index} or None), label) for index, label in found]
