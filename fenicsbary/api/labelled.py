"""Which of xarray's arrays are placed by their coordinates, and which are plain arrays."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fenicsbary.errors import warn
from fenicsbary.formats.cf import dimensions_of
from fenicsbary.formats.labels import Labels, is_xarray, labels_of
from fenicsbary.formats.netcdf import variable_of
from fenicsbary.problem.config import DensityTable


def is_placed(array: Any, is_free: bool, warns: bool = True) -> bool:
    """`is_free` says that the user gave no bounds and no mesh. A Dataset is always read as its file would be."""
    if hasattr(array, "data_vars") or not is_free:
        return hasattr(array, "data_vars")
    dimensions = dimensions_of(array)
    if dimensions.doubt and warns and any(coordinate.ndim for coordinate in array.coords.values()):
        warn(f"a DataArray is read as a plain array, since {dimensions.doubt}")
    return dimensions.is_placed


def with_like_coordinates(tables: Sequence[DensityTable]) -> list[DensityTable]:
    """A plain array takes the coordinates of a labelled one of its shape, as it does in xarray's arithmetic."""
    if (first := next((table.data for table in tables if is_xarray(table.data)), None)) is None:
        return list(tables)
    dataset, name = variable_of("the first labelled array", first)
    labels, shape = labels_of(dataset, name), dataset[name].shape

    def labelled(table: DensityTable) -> DensityTable:
        # NaN is missing only where the user labelled the array.
        if not isinstance(array := table.data, np.ndarray) or np.isnan(array).any():
            return table
        if isinstance(table.labels, Labels) and set(table.labels.dims) == set(labels.dims):
            array = array.transpose([table.labels.dims.index(dim) for dim in labels.dims])
        return replace(table, data=labels.on(array), labels=None) if array.shape == shape else table

    return list(map(labelled, tables))
