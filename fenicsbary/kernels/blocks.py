"""Cutting a volume into the blocks of an image."""

from typing import Any

from fenicsbary.kernels.jit import kernel


@kernel
def transposed_block(solid: Any, x: int, y: int, z: int, block: Any) -> float:
    """Fill `block` (z, y, x, component) from the corner given of `solid` (x, y, z, component), and with 0 beyond it.

    Returns the largest magnitude. If that is 0, `block` is left as it was.
    """
    part, largest = solid[x : x + block.shape[2], y : y + block.shape[1], z : z + block.shape[0]], 0.0
    for i in range(part.shape[0]):
        for j in range(part.shape[1]):
            for c in range(part.shape[3]):
                filled = False
                for k in range(part.shape[2]):
                    filled |= part[i, j, k, c] != 0
                if filled:
                    if largest == 0:
                        block[...] = 0
                    for k in range(part.shape[2]):
                        block[k, j, i, c] = value = part[i, j, k, c]
                        largest = max(largest, abs(value), 5e-324)
    return largest
