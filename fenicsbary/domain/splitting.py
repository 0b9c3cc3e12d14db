"""The user's cells, split and refined into a domain's, and the maps between arrays on the two."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.cells import Block, Polygon, Shape, number_rows, tensor_cell
from fenicsbary.domain.mesh import CELL_NAMES


@dataclass(frozen=True, eq=False)
class Splitting:
    """The domain's cells are numbered block by block, with the children of one cell side by side."""

    blocks: list[Block]
    refine: int

    @property
    def dimension(self) -> int:
        return self.blocks[0].shape.dimension

    @property
    def split(self) -> bool:
        """One cell that needs splitting splits all, or its neighbours would have hanging nodes."""
        return any(block.shape.name != CELL_NAMES[self.dimension] for block in self.blocks)

    @property
    def degree(self) -> int:
        """The degree of the children's geometry. It represents a parent of first or second order exactly."""
        return min(2, max(block.shape.degree for block in self.blocks))

    @property
    def child(self) -> Shape:
        return tensor_cell(self.dimension, self.degree)

    @property
    def cell_count(self) -> int:
        return sum(len(block) * self._descendants(block) for block in self.blocks)

    def origins(self) -> Indices:
        """(cell,): the user's cell that each lies in."""
        return np.hstack([np.repeat(block.origin, self._descendants(block)) for block in self.blocks])

    def linear(self) -> "Splitting":
        """The same cells, interpolating from their corners alone."""
        return replace(self, blocks=[Block(b.shape.linear(), b.corners, b.origin) for b in self.blocks])

    def interpolate(self, values: Array) -> Array:
        """From values (vertex,) to (cell, node of `child`)."""
        parts = [(values[block.nodes] @ self._weights(block).T).ravel() for block in self.blocks]
        return np.hstack(parts).reshape(self.cell_count, -1)

    def matrix(self, numbers: Indices) -> sparse.csr_array:
        """`interpolate` as a sparse matrix, whose column for vertex v is numbers[v]."""
        parts = []
        for block in self.blocks:
            nodes = numbers[block.nodes].ravel()
            pick = sparse.csr_array((np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1)), (len(nodes), len(numbers)))
            parts.append(
                sparse.kron(sparse.eye_array(len(block)), sparse.csr_array(self._weights(block)), "csr") @ pick
            )
        return sparse.vstack(parts, "csr")

    def collect(self, moments: Array, vertex_count: int) -> Array:
        """The transpose of `interpolate`."""
        total, start = np.zeros(vertex_count), 0
        for block in self.blocks:
            rows = moments[start : (start := start + len(block) * self._descendants(block))].reshape(len(block), -1)
            total += np.bincount(block.nodes.ravel(), (rows @ self._weights(block)).ravel(), vertex_count)
        return total

    def number_nodes(self, corner_numbers: list[Indices]) -> Indices:
        """(cell, node of `child`), numbered from 0 without gaps, given each block's (cell, corner)."""
        parents = [(block.shape, corners) for block, corners in zip(self.blocks, corner_numbers, strict=True)]
        linear = tensor_cell(self.dimension, 1)
        for _ in range(self.split + self.refine):
            children = [
                faces[:, shape.children].reshape(-1, len(linear.nodes))
                for (shape, _), faces in zip(parents, _number_faces(parents), strict=True)
            ]
            parents = [(linear, np.vstack(children))]
        cells = np.vstack([corners for _, corners in parents])
        if self.degree == 2:
            (cells,) = _number_faces([(linear, cells)])
        return (np.cumsum(np.bincount(cells.ravel()) > 0) - 1)[cells]

    def _descendants(self, block: Block) -> int:
        return int((len(block.shape.corners) if self.split else 1) * 2 ** (self.dimension * self.refine))

    def _weights(self, block: Block) -> Array:
        """(descendant and its node, node of the parent)."""
        reference = refined(self.child.nodes, self.refine)
        return block.shape.weights(reference, self.split).reshape(-1, block.nodes.shape[1])


def refined(reference: Array, times: int) -> Array:
    """Where points (point, axis) of each descendant lie in a cell refined so often: (descendant and point, axis)."""
    dimension = reference.shape[1]
    for _ in range(times):
        reference = tensor_cell(dimension, 1).place(reference, split=True).reshape(-1, dimension)
    return reference


def _number_faces(parents: list[tuple[Shape | Polygon, Indices]]) -> list[Indices]:
    """For each shape and its corners (cell, corner), the numbers (cell, face) of its `faces`."""
    tables = [np.empty((len(corners), len(shape.faces)), dtype=np.int64) for shape, corners in parents]
    count = max(int(corners.max()) for _, corners in parents) + 1
    for table, (_, corners) in zip(tables, parents, strict=True):
        table[:, : corners.shape[1]] = corners
        table[:, -1] = count + np.arange(len(table))
        count += len(table)
    for size in (2, 3, 4):
        shared = [
            (table, i, np.sort(corners[:, face], axis=1))
            for table, (shape, corners) in zip(tables, parents, strict=True)
            for i, face in enumerate(shape.faces[:-1])
            if len(face) == size
        ]
        if shared:
            numbers, first = number_rows(np.vstack([keys for *_, keys in shared]))
            start = 0
            for table, i, _ in shared:
                table[:, i] = count + numbers[start : (start := start + len(table))]
            count += len(first)
    return tables
