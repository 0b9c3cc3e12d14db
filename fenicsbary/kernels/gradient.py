"""Values and gradients at the Gauss points of a block of cells, and their transpose, by sum factorisation.

A block's points are listed with the cell fastest, so that the inner loops are long at any degree.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.jit import kernel, subroutine
from fenicsbary.kernels.lanes import WIDTH, Lanes, load, store
from fenicsbary.kernels.tracing import Index, Memory, cases, span, traced

MAX_DEGREE = 6


class Cells(NamedTuple):
    """The spatial part of the operator D, on one rank's cells and for one Gauss rule."""

    dofs: NDArray[np.int32]  # (cell, node)
    value: Array  # (point, node): the 1D basis functions at the 1D Gauss points
    slope: Array  # (axis, point, node): their derivatives, for each axis
    # (cell, point, axis, axis): takes derivatives along the cell's axes to the gradient in the orthonormal frame. It is
    # lower triangular. On a box it is empty, since `slope` then includes it.
    metric: Array
    weights: Array  # (cell, point)


def block_size(points: int) -> int:
    """How many cells make a block, given the points in one cell. A block's work arrays should fit the fastest
    caches.
    """
    return max(1, 16 // points)


class CellBlock(NamedTuple):
    cells: Indices
    later: Indices  # the cells of the next block, whose data are prefetched


@subroutine
def block_at(order: Indices, start: int, size: int) -> CellBlock:
    size = min(size, len(order) - start)
    later = min(start + size, len(order) - size)
    return CellBlock(order[start : start + size], order[later : later + size])


def _table(memory: Memory, rows: int, columns: int) -> NDArray[Any]:
    """A small matrix as an array of `Lanes`, with each entry broadcast to all lanes."""
    return np.array([memory.broadcast(n) for n in range(rows * columns)]).reshape(rows, columns)


def _contraction(transpose: bool, add: bool) -> Any:
    """out[i, :, j] = matrix @ x[i, :, j], unrolled for each size so that a line of x stays in registers."""

    @traced
    def by_size(matrix: Memory, x: Memory, out: Memory, before: Index, after: Index) -> None:
        x, out = x.vectors(WIDTH), out.vectors(WIDTH)
        # The matrix has k or k + 1 points and k + 1 nodes, so the sum of its two sizes determines both.
        for size in cases(matrix.shape[0] + matrix.shape[1], range(3, 2 * MAX_DEGREE + 3)):
            table = _table(matrix, size // 2, size - size // 2)
            table = table.T if transpose else table
            for i in span(before):
                source, target = x + i * after * table.shape[1], out + i * after * len(table)
                for j in span(after):
                    for n, entry in enumerate(table @ [source[after * n + j] for n in range(table.shape[1])]):
                        target[after * n + j] = target[after * n + j] + entry if add else entry

    def contract(matrix: Array, x: Array, out: Array, before: int, after: int) -> None:
        by_size(matrix, x, out, before, after)

    return subroutine(contract, inline=False)


_apply, _transpose, _add_transpose = _contraction(False, False), _contraction(True, False), _contraction(True, True)


def _in_frame(cells: Any, place: Index, vector: list[Lanes], transpose: bool) -> list[Any]:
    """The triangular metric of that point, or its transpose, times the vector."""
    metric = _table(cells.metric + place * len(vector) ** 2, len(vector), len(vector))
    return [
        metric[a:, a] @ vector[a:] if transpose else metric[a, : a + 1] @ vector[: a + 1] for a in range(len(vector))
    ]


def _metric(transpose: bool) -> Any:
    @traced
    def apply(cells: Any, block: Memory, fields: Memory, axes: Index) -> None:
        (size,), points, stride = block.shape, cells.weights.shape[1], fields.shape[1]
        for dimension in cases(axes, (1, 2, 3)):
            for point in span(points):
                for n in span(size):
                    vector = fields.vectors(WIDTH) + stride + point * size + n
                    old = [vector[stride * a] for a in range(dimension)]
                    for a, new in enumerate(_in_frame(cells, block[n] * points + point, old, transpose)):
                        vector[stride * a] = new

    return apply


_to_frame, _from_frame = _metric(False), _metric(True)

# The cells that are small enough to be handled in registers, as {nodes: (dimension, degree)}. These are the usual cells
# of split triangle and tetrahedron meshes.
_SMALL = {4: (2, 1), 8: (3, 1), 9: (2, 2)}


@subroutine
def _is_small(cells: Cells, axes: int) -> bool:
    nodes, (_, points, line) = cells.dofs.shape[1], cells.slope.shape
    return (axes > 1) & (cells.metric.size > 0) & (points < line) & (nodes <= 9)


def _along(matrix: NDArray[Any], x: NDArray[Any], axis: int) -> NDArray[Any]:
    return np.moveaxis(np.moveaxis(x, axis, -1) @ matrix.T, -1, axis)


def _in_registers(transpose: bool) -> Any:
    """The whole of `interpolate` or `integrate`, a cell at a time."""

    @traced
    def apply(cells: Any, block: Any, rows: Memory, pack: Index, fields: Memory) -> None:
        (size,), row, stride = block.cells.shape, rows.shape[1], fields.shape[1]
        rows, fields = rows.vectors(WIDTH) + pack, fields.vectors(WIDTH)
        for nodes in cases(cells.dofs.shape[1], _SMALL):
            d, k = _SMALL[nodes]
            value, slopes = _table(cells.value, k, k + 1), _table(cells.slope, d * k, k + 1).reshape(d, k, k + 1)
            for n in span(size):
                cell, later = block.cells[n], block.later[n]
                dofs = [cells.dofs[cell * nodes + node] * row for node in range(nodes)]
                for node in range(nodes):
                    (rows + cells.dofs[later * nodes + node] * row).prefetch()
                if transpose:
                    at = [[fields[stride * a + size * point + n] for a in range(1 + d)] for point in range(k**d)]
                    at = [[v, *_in_frame(cells, cell * k**d + q, m, True)] for q, (v, *m) in enumerate(at)]
                    x = list(np.array(at).T.reshape(-1, *[k] * d))
                    for axis in reversed(range(d)):
                        pulled = _along(slopes[axis].T, x.pop(), axis)
                        x = [_along(value.T, part, axis) for part in x]
                        x[0] += pulled
                    for dof, entry in zip(dofs, x[0].flat, strict=True):
                        rows[dof] += entry
                else:
                    x = [np.array([rows[dof] for dof in dofs]).reshape([k + 1] * d)]
                    for axis in range(d):
                        x = [*(_along(value, part, axis) for part in x), _along(slopes[axis], x[0], axis)]
                    for q, (v, *m) in enumerate(np.reshape(x, (1 + d, -1)).T):
                        for a, entry in enumerate([v, *_in_frame(cells, cell * k**d + q, m, False)]):
                            fields[stride * a + size * q + n] = entry

    return apply


_interpolate_small, _integrate_small = _in_registers(False), _in_registers(True)


def _copy(transpose: bool) -> Any:
    """Gather one pack of each dof's row into a block's values (node, cell), or, transposed, scatter and add."""

    @traced
    def apply(dofs: Memory, block: Any, rows: Memory, pack: Index, values: Memory) -> None:
        (size,), nodes, row = block.cells.shape, dofs.shape[1], rows.shape[1]
        rows = rows.vectors(WIDTH) + pack
        for n in span(size):
            own, later, mine = dofs + block.cells[n] * nodes, dofs + block.later[n] * nodes, values.vectors(WIDTH) + n
            for node in span(nodes):
                (rows + later[node] * row).prefetch()
                if transpose:
                    rows[own[node] * row] += mine[node * size]
                else:
                    mine[node * size] = rows[own[node] * row]

    return apply


_gather, _scatter = _copy(False), _copy(True)


@subroutine
def interpolate(cells: Cells, block: CellBlock, phi: Array, pack: int, out: Array, axes: int, scratch: Array) -> None:
    """From phi (dof, pack, lane) to out (1 + axis, point, lane): the values, then `axes` components of the gradient.

    `axes` is 0 or the dimension. `scratch` is (2, axis, node of the block, lane).
    """
    if _is_small(cells, axes):
        _interpolate_small(cells, block, phi, pack, out)
        return
    dimension, points, nodes = cells.slope.shape
    _gather(cells.dofs, block, phi, pack, scratch)
    before, after = 1, cells.dofs.shape[1] * len(block.cells)
    for axis in range(dimension):
        after //= nodes
        source, target = scratch[axis % 2], out if axis == dimension - 1 else scratch[1 - axis % 2]
        for field in range(1 + min(axis, axes)):
            _apply(cells.value, source[field], target[field], before, after)
        if axes:
            _apply(cells.slope[axis], source[0], target[1 + axis], before, after)
        before *= points
    if cells.metric.size:
        _to_frame(cells, block.cells, out, axes)


@subroutine
def integrate(
    cells: Cells, block: CellBlock, fields: Array, axes: int, residual: Array, pack: int, scratch: Array
) -> None:
    """Add the transpose of `interpolate`, applied to `fields`, to `residual`. It overwrites `fields`."""
    if _is_small(cells, axes):
        _integrate_small(cells, block, residual, pack, fields)
        return
    dimension, points, nodes = cells.slope.shape
    before, after = cells.weights.shape[1], len(block.cells)
    if cells.metric.size:
        _from_frame(cells, block.cells, fields, axes)
    for axis in range(dimension - 1, -1, -1):
        before //= points
        source, target = fields if axis == dimension - 1 else scratch[1 - axis % 2], scratch[axis % 2]
        for field in range(1 + min(axis, axes)):
            _transpose(cells.value, source[field], target[field], before, after)
        if axes:
            _add_transpose(cells.slope[axis], source[1 + axis], target[0], before, after)
        after *= nodes
    _scatter(cells.dofs, block, residual, pack, scratch)


@kernel
def add_helmholtz(
    cells: Cells, order: Indices, x: Array, stiffness: Array, mass: Array, out: Array, fields: Array, scratch: Array
) -> None:
    """out += (stiffness·K + mass·M) x over the cells in `order`, with both factors (pack, lane) and no matrix."""
    axes, points = cells.slope.shape[0], cells.weights.shape[1]
    size = fields.shape[1] // points
    for start in range(0, len(order), size):
        block = block_at(order, start, size)
        for pack in range(x.shape[1]):
            interpolate(cells, block, x, pack, fields, axes, scratch)
            for field in range(1 + axes):
                factor = load(stiffness if field else mass, pack)
                for point in range(points):
                    for n, cell in enumerate(block.cells):
                        at = field, point * len(block.cells) + n
                        store(fields, at, cells.weights[cell, point] * factor * load(fields, at))
            integrate(cells, block, fields, axes, out, pack, scratch)
