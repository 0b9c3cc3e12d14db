"""Packing and unpacking the messages of `potential/transpose.py`.

The buffer holds one block (row, column) for each rank. Block r belongs to the columns of the matrix that are listed in
columns[offsets[r] : offsets[r + 1]].
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fenicsbary.kernels.jit import kernel


@kernel
def add_columns(
    buffer: NDArray[Any], offsets: NDArray[np.int64], columns: NDArray[np.int32], matrix: NDArray[Any]
) -> None:
    """Overwrite `matrix` with the sum of the blocks."""
    for row in range(len(matrix)):
        line = matrix[row]
        for i in range(len(line)):
            line[i] = 0
        for block in range(len(offsets) - 1):
            run = columns[offsets[block] : offsets[block + 1]]
            values = buffer[offsets[block] * len(matrix) + row * len(run) :]
            for i in range(len(run)):
                line[np.uint32(run[i])] += values[i]


@kernel
def take_columns(
    buffer: NDArray[Any], offsets: NDArray[np.int64], columns: NDArray[np.int32], matrix: NDArray[Any]
) -> None:
    """Fill the blocks from `matrix`."""
    for row in range(len(matrix)):
        line = matrix[row]
        for block in range(len(offsets) - 1):
            run = columns[offsets[block] : offsets[block + 1]]
            values = buffer[offsets[block] * len(matrix) + row * len(run) :]
            for i in range(len(run)):
                values[i] = line[np.uint32(run[i])]
