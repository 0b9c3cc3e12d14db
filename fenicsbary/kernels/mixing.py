"""Between the rows of φ, with a run of times for each species, and combinations of the species, in either precision."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fenicsbary.kernels.jit import kernel
from fenicsbary.kernels.lanes import WIDTH, Lanes
from fenicsbary.kernels.tracing import Index, Memory, registers, span, traced

Array = NDArray[np.float64]


@kernel
def mix(matrix: Array, rows: Array, mixed: NDArray[Any]) -> None:
    """mixed[j, dof] = Σᵢ matrix[j, i] rows[dof, i]. The value at t = 1 comes first in the last pack of `mixed`."""
    _mix(matrix, rows, mixed)


@kernel
def unmix(matrix: Array, rows: Array, mixed: NDArray[Any]) -> None:
    """rows[dof, i] = Σⱼ matrix[i, j] mixed[j, dof]."""
    _unmix(matrix, rows, mixed)


def _combination(factors: Memory, x: Memory, stride: Index | int, count: Index, width: int) -> Lanes:
    factors = factors.vectors(1)
    total = registers([factors[0].repeated(width).like(0)])
    for n in span(count):
        total[0] += factors[n].repeated(width) * x[n * stride].widened()
    return total[0]  # type: ignore[no-any-return]


def _between(backward: bool) -> Any:
    @traced
    def apply(matrix: Memory, rows: Memory, mixed: Memory) -> None:
        (dofs, columns), (species, most, line) = rows.shape, mixed.shape
        packs = line // WIDTH - 1
        for dof in span(dofs):
            row, own = rows + dof * columns, mixed + dof * line
            # Each side has its first entry, and the step to the next species.
            ends = (row + species * packs * WIDTH).vectors(1), 1, (own + packs * WIDTH).vectors(1), most * line
            for n in span(species):

                def combine(width: int, x: Memory, step: Any, out: Memory, out_step: Any, n: Index = n) -> None:
                    if backward:
                        x, step, out, out_step = out, out_step, x, step
                    out[n * out_step] = _combination(matrix + n * species, x, step, species, width)

                for pack in span(packs):
                    combine(WIDTH, row.vectors(WIDTH) + pack, packs, own.vectors(WIDTH) + pack, most * (packs + 1))
                combine(1, *ends)

    return apply


_mix, _unmix = _between(False), _between(True)
