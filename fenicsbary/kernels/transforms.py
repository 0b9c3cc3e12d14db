"""A product of sparse matrices, applied in place along one axis of an array. `potential/tensor.py` solves with it.

Lines are taken a tile at a time, and lie side by side in the lanes. A tile stays in the cache through all the factors.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numpy.typing import DTypeLike, NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.jit import kernel, packs, subroutine
from fenicsbary.kernels.lanes import Lanes
from fenicsbary.kernels.tracing import Index, Memory, cases, registers, span, traced

# Four rows of three vectors are summed at once, which leaves four of sixteen registers for the operands.
_ROWS, _VECTORS = 4, 3
# Each line has a lane to itself, so the width of a register does not change the result.
_VECTOR_BYTES = 64 if binding.get_host_cpu_features().get("avx512f") else 32


class Product(NamedTuple):
    """The factors' rows, in groups of four that share their columns."""

    groups: Indices  # (factor + 1,): its first group. The first factor is applied first.
    rows: Indices  # (group, 4): a group that is not full names a spare row
    starts: Indices  # (group + 1,): its first entry
    columns: NDArray[np.int32]  # (entry,)
    values: NDArray[Any]  # (entry, 4)


def product(factors: Sequence[Array], dtype: DTypeLike) -> Product:
    """From square matrices, each block diagonal in some order of its rows and columns."""
    size, rows, columns, values = len(factors[0]), [], [], []
    for factor in factors:
        pattern = sparse.csr_array(factor != 0)
        blocks = connected_components(sparse.bmat([[None, pattern], [pattern.T, None]]))[1][:size]
        order = np.pad(np.argsort(blocks, kind="stable"), (0, -size % _ROWS), constant_values=size).reshape(-1, _ROWS)
        grouped = np.vstack([factor, np.zeros(size)])[order].mT
        rows.append(order)
        columns.append(is_used := grouped.any(axis=2))
        values.append(grouped[is_used])
    used, groups = np.vstack(columns), np.arange(len(factors) + 1) * len(rows[0])
    entries = np.nonzero(used)[1].astype(np.int32), np.vstack(values).astype(dtype)
    return Product(groups, np.vstack(rows), np.append(0, used.sum(axis=1).cumsum()), *entries)


def tiles(size: int, dtype: DTypeLike) -> NDArray[Any]:
    """One thread's scratch, for axes of up to that size."""
    lines = _VECTORS * _VECTOR_BYTES // np.dtype(dtype).itemsize
    return packs((size + 1) * lines, dtype=dtype).ravel()[: 2 * (size + 1) * lines].reshape(2, size + 1, lines)


def _width(array: Memory) -> int:
    return int(_VECTOR_BYTES // array.vectors(1)[0].by_precision(8, 4))


@traced
def _multiply(matrix: Any, factor: Index, x: Memory, out: Memory) -> None:
    width = _width(x)
    x, out, values = x.vectors(width), out.vectors(width), matrix.values.vectors(1)
    for group in span(matrix.groups[factor + 1], matrix.groups[factor]):
        sums = registers([x[0].like(0)] * (_ROWS * _VECTORS))
        for entry in span(matrix.starts[group + 1], matrix.starts[group]):
            line = [x[matrix.columns[entry] * _VECTORS + v] for v in range(_VECTORS)]
            for row in range(_ROWS):
                value = values[entry * _ROWS + row].repeated(width)
                for v, vector in enumerate(line):
                    sums[row * _VECTORS + v] += value * vector
        for row in range(_ROWS):
            target = out + matrix.rows[group * _ROWS + row] * _VECTORS
            for v in range(_VECTORS):
                target[v] = sums[row * _VECTORS + v]


@traced
def _divide(tile: Memory, own: Memory, others: Memory) -> None:
    width = _width(tile)
    for row in span(own.shape[0]):
        for v in range(_VECTORS):
            tile.vectors(width)[row * _VECTORS + v] /= own.vectors(1)[row].repeated(width) + others.vectors(width)[v]


def _transposed(square: list[Lanes]) -> list[Lanes]:
    """Each round interleaves the first half of the vectors with the second."""
    width, builder = len(square), square[0].builder
    picks = [n // 2 + n % 2 * width for n in range(2 * width)]
    halves = [ir.VectorType(ir.IntType(32), width)(picks[start : start + width]) for start in (0, width)]
    for _ in range(width.bit_length() - 1):
        pairs = zip(square[: width // 2], square[width // 2 :])
        square = [Lanes(builder, builder.shuffle_vector(a.value, b.value, half)) for a, b in pairs for half in halves]
    return square


def _copier(is_back: bool) -> Any:
    """Copies `count` lines of x (before, axis, after) to the tile, or back. They begin at the flat index `start`."""
    order = -1 if is_back else 1

    @traced
    def side_by_side(x: Memory, start: Index, vectors: Index, tile: Memory) -> None:
        width = _width(x)
        for count in cases(vectors, range(1, _VECTORS + 1)):
            for row in span(x.shape[1]):
                own = x + (start + row * x.shape[2])
                (own + 4 * _VECTORS * width).prefetch()
                source, target = (own.vectors(width), tile.vectors(width) + row * _VECTORS)[::order]
                for v in range(count):
                    target[v] = source[v]

    @traced
    def end_to_end(x: Memory, start: Index, vectors: Index, tile: Memory) -> None:
        width, size = _width(x), x.shape[1]
        for v in span(vectors):
            for square in span((size + (width - 1)) // width):
                row = (square * width).at_most(size - width)
                lines = [(x + (start + (v * width + n) * size + row)).vectors(width) for n in range(width)]
                rows = [tile.vectors(width) + ((row + n) * _VECTORS + v) for n in range(width)]
                sources, targets = (lines, rows)[::order]
                for target, vector in zip(targets, _transposed([source[0] for source in sources])):
                    target[0] = vector

    @traced
    def one_line(x: Memory, start: Index, line: Index, tile: Memory) -> None:
        for row in span(x.shape[1]):
            source, target = (x + (start + row * x.shape[2]), tile + (row * tile.shape[1] + line))[::order]
            target.vectors(1)[0] = source.vectors(1)[0]

    def copy(x: NDArray[Any], start: int, count: int, tile: NDArray[Any]) -> None:
        (_, size, after), width = x.shape, tile.shape[1] // _VECTORS
        vectors = count // width if after > 1 or size >= width else 0
        if after > 1:
            side_by_side(x, start, vectors, tile)
        else:
            end_to_end(x, start, vectors, tile)
        for line in range(vectors * width, count):
            one_line(x, start + line * (1 if after > 1 else size), line, tile)

    return subroutine(copy, inline=False)


_gather, _scatter = _copier(False), _copier(True)


@kernel
def transform(matrix: Product, own: NDArray[Any], others: NDArray[Any], x: NDArray[Any], scratch: NDArray[Any]) -> None:
    """Apply the matrix along the middle axis of x (before, axis, after).

    Unless `others` is empty, divide by own[axis] + others[line] after half of the factors. It is padded by a tile.
    """
    (before, size, after), lines, factors = x.shape, scratch.shape[2], len(matrix.groups) - 1
    planes, across, step = (before, after, 1) if after > 1 else (1, before, size)
    for plane in range(planes):
        for first in range(0, across, lines):
            start, count = plane * size * after + first * step, min(lines, across - first)
            for n in range(scratch[0].size if count < lines else 0):  # Unused lines would decay to subnormal numbers.
                scratch.flat[n] = 0
            _gather(x, start, count, scratch[0])
            for factor in range(factors):
                if len(others) and 2 * factor == factors:
                    _divide(scratch[factor % 2], own, others[plane * across + first :])
                _multiply(matrix, factor, scratch[factor % 2], scratch[1 - factor % 2])
            _scatter(x, start, count, scratch[factors % 2])
