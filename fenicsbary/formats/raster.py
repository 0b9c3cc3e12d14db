"""What a file holds once it is read: pixels or voxels on a uniform grid, or weighted points."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fenicsbary.arrays import Array


@dataclass(frozen=True, eq=False)
class Format:
    """The way back to an input's own form."""

    write: Callable[["Raster", Path], list[str]] | None = None  # into a directory; gives the file names
    arrange: Callable[[Array], Array] = np.asarray  # from (x, y, z) to the input's own axes
    # If `arrange` may resample: the shape of pixels that it only moves, or () if there is none.
    shape: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class Raster:
    """The mean density in each pixel (x, y, z) of a grid that spans `bounds` (axis, 2)."""

    values: Array
    bounds: Array
    format: Format = Format()
    placed: bool = False  # the file gave the bounds
    solid: bool = False  # the pixels are ours, made from a closed surface
    axes: Array | None = None  # the directions (3, axis) of a scan's grid in space
    millimetres: float | None = None  # in a scan's unit of length
    ink: str | None = None  # of an image
    unit: float = 1.0  # the density that stands for full ink

    @property
    def spacing(self) -> Array:
        return np.asarray(np.diff(self.bounds)[:, 0] / self.values.shape)

    @property
    def is_tilted(self) -> bool:
        return self.axes is not None and bool(abs(self.axes - np.eye(3)).max() > 1e-3)

    @property
    def mass(self) -> float:
        return float(self.values.sum() * self.spacing.prod())


@dataclass(frozen=True, eq=False)
class Cloud:
    positions: Array  # (sample, axis)
    masses: Array
    format: Format = Format()

    @property
    def bounds(self) -> Array:
        return np.stack([self.positions.min(axis=0), self.positions.max(axis=0)], axis=1)


def unit_bounds(shape: tuple[int, ...]) -> Array:
    """Square pixels, with the lower corner at the origin and a longest side of 1."""
    return np.outer(shape, [0, 1]) / max(shape)


def surface_level(values: Array) -> float:
    """The level that encloses the volume which the mass would fill at its median density."""
    ranked = np.sort(values[values > 0])[::-1]
    if not len(ranked):
        return 1.0
    total = np.cumsum(ranked)
    median = ranked[np.searchsorted(total, total[-1] / 2)]
    # Where the edge is perfectly sharp, that level is the plateau's own; stay clear of its ripples.
    return float(min(ranked[min(round(total[-1] / median), len(ranked)) - 1], 0.75 * median))
