"""Packing and unpacking the messages of `potential/transpose.py`.

The buffer holds one block (row, column) for each rank. Block r belongs to the columns of the matrix that are listed in
columns[offsets[r] : offsets[r + 1]].
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fenicsbary.kernels.jit import kernel, subroutine


@subroutine
def _is_range(run: NDArray[np.int32]) -> bool:
    """Whether ascending columns have no gaps, as for whole layers of a box. Their loops can then be vectorised."""
    return len(run) > 0 and bool(run[-1] - run[0] == len(run) - 1)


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
            if _is_range(run):
                part = line[run[0] :]
                for i in range(len(run)):
                    part[i] += values[i]
                continue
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
            if _is_range(run):
                part = line[run[0] :]
                for i in range(len(run)):
                    values[i] = part[i]
                continue
            for i in range(len(run)):
                values[i] = line[np.uint32(run[i])]
