"""K + λ M = L D Lᵀ for a batch of four shifts λ, one in each lane, and solves with four right-hand sides each.

The factors share their pattern, so an entry of all four is one vector, and a dof's sixteen unknowns are another.
They are computed in double precision. Rounding L and D to single afterwards leaves the product positive definite,
and changes its energy by ε times the root of the condition number, not by ε times that number.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.kernels.jit import kernel
from fenicsbary.kernels.lanes import Lanes
from fenicsbary.kernels.pattern import PANEL, Fronts, Panels
from fenicsbary.kernels.tracing import Index, Memory, Run, cases, registers, runs, span, traced

SHIFTS, SIDES = 4, 4  # the shifts in a batch, and the right-hand sides for each shift
BATCH = SIDES * SHIFTS
# How many entries of the factor ahead of the one in use are prefetched.
_AHEAD = 128
# In a large front, this many panels update one tile of (rows, columns) while the tile is in the cache.
_GROUP, _TILE = 16, (32, 128)


class Triangles(NamedTuple):
    """The lower triangles of a batch's matrices by columns, in the order of elimination."""

    starts: NDArray[np.int64]
    rows: NDArray[np.int32]
    entries: Array  # (entry, shift)


@kernel
def factorise(
    matrices: Triangles,
    panels: Panels,
    fronts: Fronts,
    stack: Array,
    local: NDArray[np.int64],
    factor: NDArray[Any],
) -> None:
    """Fill `factor` (entry, shift) with L, and with 1/D on its diagonal. `stack` and `local` (dof,) are scratch."""
    for front in range(len(fronts.top)):
        for n in range(fronts.rows[front], fronts.rows[front + 1]):
            local[panels.rows[n]] = fronts.rows[front + 1] - 1 - n
        _eliminate_front(matrices, panels, fronts, front, stack, local, factor)


@kernel
def substitute(
    panels: Panels,
    factor: NDArray[Any],
    places: NDArray[np.int32],
    b: NDArray[Any],
    batch: int,
    x: NDArray[Any],
    is_backward: bool,
) -> None:
    """Forward from that batch of b (dof, batch, side, shift) into x (dof, side, shift), or backward from x into b.

    x is in the order of elimination, in which `places` has each dof's place. Between the two, the rows of x that no
    panel eliminates hold the right-hand sides of the Schur complement, and must be replaced by its solutions.
    """
    _substitute(panels, factor, places, b, batch, x, is_backward)


class _Panel(NamedTuple):
    column: Index
    entry: Index
    rows: Memory
    below: Index  # the number of `rows`, which lie below the panel's triangle


def _each(panels: Any, stop: Index, start: Index | int, falling: bool = False) -> Iterator[tuple[_Panel, int]]:
    """A loop over panels, with a body for each width."""
    for panel in span(stop, start, falling):
        column, entry, first, last, next_column = (panels.table[4 * panel + n] for n in range(5))
        for width in cases(next_column - column, range(1, PANEL + 1)):
            yield _Panel(column, entry, panels.rows + first, last - first), width


def _triangle(side: Index) -> Index:
    return side * (side + 1) >> 1


def _flushed(x: Lanes, single: float, double: float) -> Lanes:
    """Set x to 0 below the threshold for its precision.

    Factors and solutions decay exponentially along the mesh, and subnormal numbers are very slow.
    """
    return (abs(x) < x.by_precision(double, single)).select(0, x)


@traced
def _eliminate_front(
    matrices: Any, panels: Any, fronts: Any, front: Index, stack: Memory, local: Memory, factor: Memory
) -> None:
    """Assemble one front from the matrix and its children's Schur complements, and eliminate its columns.

    Its rows are stored last first, so that its own Schur complement is the leading part of the packed triangle.
    """
    stack, factor, entries = stack.vectors(SHIFTS), factor.vectors(SHIFTS), matrices.entries.vectors(SHIFTS)

    def extent(front: Index) -> tuple[Index, Index, Index]:
        """Its first column, the end of its columns, and its number of rows."""
        first, stop = (panels.table[4 * fronts.panels[front + n]] for n in (0, 1))
        return first, stop, fronts.rows[front + 1] - fronts.rows[front]

    dense, (first, stop, height) = stack + fronts.top[front], extent(front)
    for n in span(_triangle(height)):
        dense[n] = stack[0].like(0)
    for column in span(stop, first):
        for n in span(matrices.starts[column + 1], matrices.starts[column]):
            dense[_triangle(local[column]) + local[matrices.rows[n]]] = entries[n]
    for n in span(fronts.first_child[front + 1], fronts.first_child[front]):
        child = fronts.children[n]
        begin, end, side = extent(child)
        update, last = stack + fronts.base[child], fronts.rows[child + 1] - 1
        for i in span(side - (end - begin)):
            source, target = update + _triangle(i), dense + _triangle(local[panels.rows[last - i]])
            for j in span(i + 1):
                target[local[panels.rows[last - j]]] += source[j]
    for group in runs(fronts.panels[front + 1], _GROUP, fronts.panels[front]):
        rest = height - (panels.table[4 * group[0]] - first)
        for panel, width in _each(panels, *group):
            _pivot(dense, panel.below, width, factor + panel.entry)
            _update(dense, panel.below, width, (panel.below, rest), (panel.below, 0))
        for rows in runs(rest, _TILE[0]):
            for columns in runs(rows[0], _TILE[1]):
                for panel, width in _each(panels, *group):
                    _update(dense, panel.below, width, rows, columns)
    left = stack + fronts.base[front]
    for n in span(_triangle(height - (stop - first))):
        left[n] = dense[n]


def _pivot(dense: Memory, below: Index, width: int, out: Memory) -> None:
    """Finish the lines of a panel, which are the last `width` of the front, and write its entries."""
    lines = [dense + _triangle(below + n) for n in reversed(range(width))]
    inverses: list[Lanes] = []

    def write(row: Index, out: Memory) -> None:
        for n, inverse in enumerate(inverses):
            out[n] = _flushed(out.rounded(lines[n][row] * inverse), 1e-14, 1e-100)

    for n, line in enumerate(lines):
        row = below + (width - 1 - n)
        write(row, out)
        if n:
            _update(dense, row + 1, n, (row + 1, row), (row + 1, 0))
        out[n] = line[row] = inverse = 1 / line[row]
        inverses.append(inverse)
        out += n + 1
    for i in span(below):
        write(below - 1 - i, out + i * width)


def _update(dense: Memory, first: Index, width: int, rows: Run, columns: Run) -> None:
    """Subtract from a tile the rank-`width` update of the finished lines from `first` on."""
    lines = [dense + _triangle(first + n) for n in range(width)]
    inverses = [line[first + n] for n, line in enumerate(lines)]
    for row in span(*rows):
        own, multiples = dense + _triangle(row), [a[row] * b for a, b in zip(lines, inverses, strict=True)]
        for j in span((row + 1).at_most(columns[0]), columns[1]):
            own[j] = _less(own[j], multiples, [line[j] for line in lines])


def _less(x: Lanes, factors: list[Lanes], others: list[Lanes]) -> Lanes:
    for a, b in zip(factors, others, strict=True):
        x -= a * b
    return x


@traced
def _substitute(panels: Any, factor: Memory, places: Memory, b: Memory, batch: Index, x: Memory, way: Index) -> None:
    (rows, batches, *_), factor, x = b.shape, factor.vectors(SHIFTS), x.vectors(BATCH)
    b = b.vectors(BATCH) + batch
    for is_backward in cases(way, (0, 1)):
        for row in () if is_backward else span(rows):
            (b + (row + 16) * batches).prefetch()
            x[places[row]] = b[row * batches]
        for panel, width in _each(panels, panels.table.shape[0] - 1, 0, falling=bool(is_backward)):
            step = _backward if is_backward else _forward
            step(factor + panel.entry, width, panel.rows, panel.below, x + panel.column, x)
        for row in span(rows) if is_backward else ():
            (b + (row + 16) * batches).prefetch()
            b[row * batches] = x[places[row]]


def _row(entries: Memory, count: int) -> list[Lanes]:
    return [entries[n].repeated(SIDES) for n in range(count)]


def _forward(entries: Memory, width: int, rows: Memory, count: Index, own: Memory, x: Memory) -> None:
    pivots: list[Lanes] = []
    for n in range(width):
        *multiples, inverse = _row(entries, n + 1)
        pivots.append(_flushed(_less(own[n], multiples, pivots), 1e-23, 1e-150))
        own[n] = pivots[n] * inverse
        entries += n + 1
    for i in span(count):
        (entries + i * width + _AHEAD).prefetch()
        x[rows[i]] = _less(x[rows[i]], _row(entries + i * width, width), pivots)


def _backward(entries: Memory, width: int, rows: Memory, count: Index, own: Memory, x: Memory) -> None:
    sums, below = registers([own[n] for n in range(width)]), entries + width * (width + 1) // 2
    for n in span(count, falling=True):
        (below + (n * width - _AHEAD)).prefetch()
        known = x[rows[n]]
        for column, entry in enumerate(_row(below + n * width, width)):
            sums[column] -= entry * known
    for row in reversed(range(width)):
        own[row] = known = _flushed(sums[row], 1e-23, 1e-150)
        for column, entry in enumerate(_row(entries + row * (row + 1) // 2, row)):
            sums[column] -= entry * known
