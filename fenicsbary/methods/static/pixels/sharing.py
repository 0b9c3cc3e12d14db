"""Points on pixels. Each stands for a box of at most one pixel, and is shared among the pixels which that covers."""

from itertools import product
from math import prod
from typing import Any

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.static.pixels.grid import PixelGrid


def shared(grid: PixelGrid, positions: Array, values: Array, sides: Array | float = 1.0) -> Array:
    """The sums (field, pixel) over the whole grid of the `values` (field, point).

    `positions` (point, axis) count from the grid's lower corner, and `sides` are in pixels. Boxes of one pixel keep the
    centre of mass.
    """
    corners, lower = [], positions / grid.spacing - sides / 2
    first = np.floor(lower)
    below = np.minimum((first + 1 - lower) / sides, 1)
    for pixel, share in zip(first.astype(np.int64).T, below.T, strict=True):
        corners.append([(pixel, share), (pixel + 1, 1 - share)])
    sums = np.zeros((len(values), grid.size))
    modes: Any = tuple("wrap" if is_joined else "clip" for is_joined in grid.periodic[: len(grid.shape)])
    for corner in product(*corners):
        pixels, shares = zip(*corner, strict=True)
        numbers, weights = np.ravel_multi_index(pixels, grid.shape, modes), prod(shares)
        for total, row in zip(sums, values, strict=True):
            total += np.bincount(numbers, weights * row, grid.size)
    return sums
