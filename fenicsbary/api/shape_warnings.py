"""Warnings for arrays whose shape suggests another library's convention. They are still read in the usual way."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fenicsbary.problem.config import Config

# An axis of at most 4 entries, beside others that are this many times longer, holds components and not pixels.
_LONGER = 3


def about_stack(densities: object, weights: Any) -> str | None:
    if not (isinstance(densities, np.ndarray) and _is_in_columns(densities, weights)):
        return None
    rows, columns = densities.shape
    return (
        f"the array of shape {densities.shape} is read as {rows} densities of {columns} values, one in each row.\n"
        f"  If it has {columns} histograms in its columns, as POT has them, write array.T; if not, list(array)."
    )


def about_shapes(config: Config) -> str | None:
    domain, tables = config.domain, (*config.density, *config.target)
    if domain.type not in (None, "box") or domain.file is not None or domain.mesh is not None:
        return None
    shapes = dict.fromkeys(table.data.shape for table in tables if isinstance(table.data, np.ndarray))
    return next(filter(None, (_doubt(shape) for shape in shapes if not _is_meant(shape, domain.bounds))), None)


def _is_in_columns(stack: NDArray[Any], weights: Any) -> bool:
    if stack.ndim != 2 or stack.dtype.kind not in "biuf" or min(stack.shape) < 2:
        return False
    rows, columns = stack.shape
    if isinstance(weights, list | np.ndarray) and rows != columns:
        return len(weights) == columns
    with np.errstate(all="ignore"):
        columns_alike, rows_alike = (np.allclose(sums := stack.sum(axis), sums[:1], 1e-5, 0) for axis in (0, 1))
    is_normalised = bool(np.allclose(stack[:, 0].sum(), 1)) and columns_alike
    return not rows_alike and (is_normalised or (columns <= 8 and rows >= _LONGER * columns))


def _is_meant(shape: Sequence[int], bounds: Any) -> bool:
    """The bounds show that the box is as thin as the array."""
    if bounds is None or len(bounds) != len(shape) or 0 in shape:
        return False
    sides = np.diff(bounds).ravel() / shape
    return bool(sides.max() < 2 * sides.min())


def _doubt(shape: tuple[int, ...]) -> str | None:
    size = " × ".join(map(str, shape))
    silence = "If it is meant so, give bounds of the same proportions."
    for axis in (-1, 0):
        length, others = shape[axis], np.delete(shape, axis)
        if len(shape) == 2 and length in (2, 3) and others.min() >= _LONGER * length:
            return (
                f"an array of shape {shape} is read as a density on {size} pixels, not as points.\n"
                f"  For {others[0]} points in {length}D, write fb.Samples(array{'' if axis else '.T'}). {silence}"
            )
        if len(shape) == 3 and length in (3, 4) and others.min() >= 2 * length:
            grey = "array[..., :3].mean(axis=-1)" if axis else "array[:3].mean(axis=0)"
            return (
                f"an array of shape {shape} is read as a volume of {size} voxels, not as a colour image.\n"
                f"  For its grey levels write {grey}, or solve for each channel in turn. {silence}"
            )
    return None
