"""The symbolic Cholesky factorisation: where the factor has entries. One pattern serves K + λM for every λ."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fenicsbary.arrays import Indices
from fenicsbary.kernels.jit import kernel, specialise

# The most columns that are eliminated, or substituted, at once.
PANEL = 4


class Panels(NamedTuple):
    """Runs of columns of L that share their rows. A panel's entries lie row by row, its own triangle first."""

    rows: NDArray[np.int32]
    # (panel + 1, 4): the first column, the first entry, and where the rows below the triangle start and stop
    table: Indices


class Fronts(NamedTuple):
    """The supernodes, children first. Each is a dense triangle on a stack while its columns are eliminated."""

    panels: Indices  # (front + 1,): its first panel
    rows: Indices  # (front + 1,): where its rows start in `Panels.rows`. Its own columns come first among them.
    first_child: Indices  # (front + 1,), into `children`
    children: Indices
    top: Indices  # (front,): its offset on the stack
    base: Indices  # (front,): the offset at which its Schur complement is kept until its parent is assembled


def analyse(matrix: sparse.csr_matrix, order: Indices, kept: int) -> tuple[Indices, Panels, Fronts, int]:
    """For a symmetric matrix: an order with the same fill as `order`, the pattern in it, and the size of the stack.

    The last `kept` columns stay last, and are not eliminated. They make a last front that has no panels.
    """
    size = len(order)
    inner = size - kept
    # Linking the first of them to the others fills in their whole triangle.
    others = np.arange(inner + 1, size)
    links = sparse.csr_matrix((np.ones(len(others)), (others, np.full_like(others, inner))), (size, size))
    lower = sparse.tril(abs(matrix[order][:, order]) + links, -1, "csr")
    parent, count, place, scratch = np.full(size, size), *np.ones((3, size + 1), np.int64)
    arguments = lower.indptr.astype(np.int64), lower.indices.astype(np.int64), parent, count, place, scratch
    specialise(_tree, *arguments)(*arguments)
    before = np.argsort(place[:-1])
    order, parent, count = order[before], place[parent[before]], count[before]

    joins = (parent[:-1] == np.arange(1, size)) & (count[:-1] == count[1:] + 1) & (np.arange(1, size) != inner)
    front_of = np.append(0, np.cumsum(~joins))
    first = np.flatnonzero(np.append(True, ~joins))
    width, height = np.diff(first, append=size), count[first]
    above, starts = np.append(front_of, len(first))[parent[first + width - 1]], _offsets(height)
    rows = np.empty(starts[-1], np.int32)
    tables = before, front_of[place[:-1]], above, starts[:-1].copy(), np.full(len(first), -1), rows
    specialise(_list_rows, *arguments[:2], *tables)(*arguments[:2], *tables)

    width[first == inner] = 0
    within = np.arange(inner) - first[front_of[:inner]]
    columns = np.flatnonzero(within % PANEL == 0)
    ends, table = starts[1:][front_of[columns]], np.zeros((len(columns) + 1, 4), np.int64)
    table[:, 0] = np.append(columns, inner)
    table[:, 1] = _offsets(count)[table[:, 0]]
    table[:-1, 2], table[:-1, 3] = ends - count[columns] + np.diff(table[:, 0]), ends

    left = _triangle(height - width)
    freed = np.bincount(above, left, len(first) + 1)[:-1].astype(np.int64)
    top = _offsets(left - freed)[:-1]
    children, first_child = np.argsort(above, kind="stable"), _offsets(np.bincount(above))
    fronts = Fronts(_offsets(-(-width // PANEL)), starts, first_child, children, top, top - freed)
    return order, Panels(rows, table), fronts, int((top + _triangle(height)).max())


def _offsets(counts: Indices) -> Indices:
    return np.append(0, np.cumsum(counts))


def _triangle(side: Indices) -> Indices:
    return side * (side + 1) // 2


@kernel
def _tree(starts: Indices, columns: Indices, parent: Indices, count: Indices, place: Indices, visited: Indices) -> None:
    """The elimination tree, whose root is one past the last column, each column's length, and its postorder."""
    size = len(parent)
    for row in range(size):
        visited[row] = row
        for n in range(starts[row], starts[row + 1]):
            column = columns[n]
            while visited[column] != row:
                parent[column], visited[column] = min(parent[column], row), row
                count[column] += 1
                column = parent[column]
    for column in range(size):  # For now `place` is the size of the subtree.
        place[parent[column]] += place[column]
    place[size] = visited[size] = size
    for column in range(size - 1, -1, -1):
        end = visited[parent[column]]
        visited[parent[column]] -= place[column]
        place[column] = visited[column] = end - 1


@kernel
def _list_rows(
    starts: Indices,
    columns: Indices,
    before: Indices,
    front_of: Indices,
    above: Indices,
    end: Indices,
    visited: Indices,
    rows: NDArray[np.int32],
) -> None:
    """Append each row to the fronts that it reaches. The matrix and `front_of` are in the order before postorder."""
    for row in range(len(before)):
        old = before[row]
        for n in range(starts[old] - 1, starts[old + 1]):
            front = front_of[columns[n] if n >= starts[old] else old]
            while visited[front] != row:
                rows[end[front]], visited[front] = row, row
                end[front] += 1
                if n >= starts[old]:
                    front = above[front]
