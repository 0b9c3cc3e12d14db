"""Linear combinations of the species in φ, for `potential/species.py`.

`rows` (dof, column) has the layout of φ. `mixed` is (combination, dof, time). Sums are in the precision of the matrix.
"""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.kernels.jit import kernel
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.kernels.tracing import Index, Memory, registers, span, traced


@kernel
def mix(matrix: Array, rows: Array, mixed: NDArray[Any]) -> None:
    """mixed[j, dof] = Σᵢ matrix[j, i] rows[dof, i]. The value at t = 1 comes first in the last pack of `mixed`."""
    _mix(matrix, rows, mixed)


@kernel
def unmix(matrix: Array, rows: Array, mixed: NDArray[Any]) -> None:
    """rows[dof, i] = Σⱼ matrix[i, j] mixed[j, dof]."""
    _unmix(matrix, rows, mixed)


# The entry of the first species, and the step to that of the next.
_Side = tuple[Memory, Index | int]


def _multiply(matrix: Memory, species: Index, width: int, sides: Sequence[_Side]) -> None:
    """Multiply the entries of the first of `sides` by the matrix over the species, and store them in the second."""
    ((x, step), (out, out_step)), factors = sides, matrix.vectors(1)
    x, out = x.vectors(width), out.vectors(width)
    for row in span(species):
        total = registers([factors[0].repeated(width).like(0)])
        for n in span(species):
            total[0] += factors[row * species + n].repeated(width) * x[n * step]
        out[row * out_step] = total[0]


def _between(backward: bool) -> Any:
    direction = -1 if backward else 1

    @traced
    def apply(matrix: Memory, rows: Memory, mixed: Memory) -> None:
        (dofs, columns), (species, most, line) = rows.shape, mixed.shape
        packs = line // WIDTH - 1
        for dof in span(dofs):
            row, own = rows + dof * columns, mixed + dof * line
            for pack in span(packs):
                inner: list[_Side] = [(row + pack * WIDTH, packs), (own + pack * WIDTH, most * (packs + 1))]
                _multiply(matrix, species, WIDTH, inner[::direction])
            ends: list[_Side] = [(row + species * packs * WIDTH, 1), (own + packs * WIDTH, most * line)]
            _multiply(matrix, species, 1, ends[::direction])

    return apply


_mix, _unmix = _between(False), _between(True)
