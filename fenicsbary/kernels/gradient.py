"""A cell's values and gradient at the Gauss points, and their transpose, by sum factorisation."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from fenicsbary.kernels.jit import kernel, subroutine
from fenicsbary.kernels.lanes import Lanes, broadcast, intrinsic, load, splat, store, vector_pointer

Array = NDArray[np.float64]
MAX_DEGREE = 6


class Cells(NamedTuple):
    """The space factor of D on one rank, for one Gauss rule."""

    dofs: NDArray[np.int32]  # (cell, node)
    value: Array  # (point, node) along one axis
    slope: Array  # (axis, point, node) along that axis
    metric: Array  # (cell, point, axis, axis): from the slopes to the gradient; lower triangular; empty on a box
    weights: Array  # (cell, point)


def _contraction(transpose: bool, add: bool) -> Any:
    """out[i, :, j] = matrix @ x[i, :, j], unrolled for each size so that a line of x stays in registers."""

    def unrolled(builder: ir.IRBuilder, rows: int, columns: int, matrix: Any, x: Any, out: Any, sizes: Any) -> None:
        def entry(r: int, c: int) -> Lanes:
            offset = c * rows + r if transpose else r * columns + c
            return broadcast(builder, builder.load(builder.gep(matrix, [cgutils.intp_t(offset)])))

        entries = [[entry(r, c) for c in range(columns)] for r in range(rows)]
        with cgutils.for_range(builder, sizes[0]) as i, cgutils.for_range(builder, sizes[1]) as j:

            def at(array: Any, length: int, position: int) -> ir.Value:
                line = builder.add(builder.mul(i.index, cgutils.intp_t(length)), cgutils.intp_t(position))
                return builder.gep(array, [builder.add(builder.mul(line, sizes[1]), j.index)])

            line = [Lanes(builder, builder.load(at(x, columns, c), align=8)) for c in range(columns)]
            for r, row in enumerate(entries):
                terms = [a * b for a, b in zip(row, line, strict=True)]
                start = Lanes(builder, builder.load(at(out, rows, r), align=8)) if add else terms.pop()
                builder.store(sum(terms, start).value, at(out, rows, r), align=8)

    @intrinsic
    def by_size(_: Any, matrix: Any, x: Any, out: Any, before: Any, after: Any) -> Any:
        def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: list[Any]) -> Any:
            table = context.make_array(matrix)(context, builder, values[0])
            pointers = [vector_pointer(context, builder, signature.args[i], values[i]) for i in (1, 2)]
            points, nodes = cgutils.unpack_tuple(builder, table.shape)
            done = builder.append_basic_block()
            switch = builder.switch(builder.add(points, nodes), done)
            for size in range(3, 2 * MAX_DEGREE + 3):  # k or k + 1 points, and k + 1 nodes
                builder.position_at_end(block := builder.append_basic_block())
                switch.add_case(size, block)
                rows, columns = (size // 2, size - size // 2)[:: -1 if transpose else 1]
                unrolled(builder, rows, columns, table.data, pointers[0], pointers[1], values[3:])
                builder.branch(done)
            builder.position_at_end(done)
            return context.get_dummy_value()

        return types.none(matrix, x, out, types.intp, types.intp), emit

    def contract(matrix: Array, x: Array, out: Array, before: int, after: int) -> None:
        by_size(matrix, x, out, before, after)

    return subroutine(contract, inline=False)


_apply, _transpose, _add_transpose = _contraction(False, False), _contraction(True, False), _contraction(True, True)


@subroutine
def interpolate(cells: Cells, cell: int, phi: Array, pack: int, out: Array, axes: int, scratch: Array) -> None:
    """From phi (dof, pack, lane) to out (1 + axis, point, lane): the values, then `axes` components of the gradient.

    `axes` is 0 or the dimension. `scratch` is (2, axis, node, lane).
    """
    dimension, points, nodes = cells.slope.shape
    for node in range(cells.dofs.shape[1]):
        store(scratch, (0, 0, node), load(phi, (cells.dofs[cell, node], pack)))
    before, after = 1, cells.dofs.shape[1]
    for axis in range(dimension):
        after //= nodes
        source, target = scratch[axis % 2], out if axis == dimension - 1 else scratch[1 - axis % 2]
        for field in range(1 + min(axis, axes)):
            _apply(cells.value, source[field], target[field], before, after)
        if axes:
            _apply(cells.slope[axis], source[0], target[1 + axis], before, after)
        before *= points
    if cells.metric.size:
        for point in range(before):
            for a in range(axes - 1, -1, -1):
                component = splat(0.0)
                for b in range(a + 1):
                    component += cells.metric[cell, point, a, b] * load(out, (1 + b, point))
                store(out, (1 + a, point), component)


@subroutine
def integrate(cells: Cells, cell: int, fields: Array, axes: int, residual: Array, pack: int, scratch: Array) -> None:
    """Add the transpose of `interpolate` to `residual`. It spoils `fields`."""
    dimension, points, nodes = cells.slope.shape
    before, after = cells.weights.shape[1], 1
    if cells.metric.size:
        for point in range(before):
            for b in range(axes):
                component = splat(0.0)
                for a in range(b, axes):
                    component += cells.metric[cell, point, a, b] * load(fields, (1 + a, point))
                store(fields, (1 + b, point), component)
    for axis in range(dimension - 1, -1, -1):
        before //= points
        source, target = fields if axis == dimension - 1 else scratch[1 - axis % 2], scratch[axis % 2]
        for field in range(1 + min(axis, axes)):
            _transpose(cells.value, source[field], target[field], before, after)
        if axes:
            _add_transpose(cells.slope[axis], source[1 + axis], target[0], before, after)
        after *= nodes
    for node in range(after):
        dof = cells.dofs[cell, node]
        store(residual, (dof, pack), load(residual, (dof, pack)) + load(scratch, (0, 0, node)))


@kernel
def add_helmholtz(
    cells: Cells, x: Array, stiffness: Array, mass: Array, out: Array, fields: Array, scratch: Array
) -> None:
    """out += (stiffness·K + mass·M) x, with both factors (pack, lane) and no matrix."""
    axes = cells.slope.shape[0]
    for cell in range(cells.dofs.shape[0]):
        for pack in range(x.shape[1]):
            interpolate(cells, cell, x, pack, fields, axes, scratch)
            for field in range(1 + axes):
                factor = load(stiffness if field else mass, pack)
                for point in range(fields.shape[1]):
                    store(fields, (field, point), cells.weights[cell, point] * factor * load(fields, (field, point)))
            integrate(cells, cell, fields, axes, out, pack, scratch)
