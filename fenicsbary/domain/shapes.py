"""The built-in domains. Each rank makes its own run of cells, so none holds the whole mesh."""

from collections.abc import Callable
from functools import cached_property
from math import prod

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
import dolfinx

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.mesh import Box, Domain, create_mesh, geometry_element
from fenicsbary.runtime.ranks import shares


def box(comm: MPI.Intracomm, grid: Box) -> Domain:
    """The mesh of a periodic box is not closed up. `create_space` identifies the dofs of opposite sides instead."""
    lower, lengths = np.array(grid.bounds)[:, 0], np.array(grid.lengths)
    nodes, cells = _lattice(comm, grid.cells, (False,) * len(grid.cells), 1)
    mesh = create_mesh(comm, lower + lengths * nodes, cells, len(grid.cells), partition=False)
    return Domain(mesh, comm, grid)


class Pixels(Domain):
    """A box whose cells are in the order of their numbers, and whose mesh is made only for a DOLFINx function."""

    def __init__(self, comm: MPI.Intracomm, grid: Box) -> None:
        vars(self).update(comm=comm, box=grid)

    @cached_property
    def mesh(self) -> dolfinx.mesh.Mesh:  # type: ignore[override]
        """Collective."""
        assert self.box
        return box(self.comm, self.box).mesh

    @cached_property
    def cell_ids(self) -> Indices:
        return _my_run(self.comm, self.cell_count)

    def in_mesh_order[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        return values[np.searchsorted(self.cell_ids, self.mesh.topology.original_cell_index)]

    def __repr__(self) -> str:
        return f"Pixels({self.box})"


def cylinder(comm: MPI.Intracomm, cells: tuple[int, ...], radius: float, height: float, degree: int) -> Domain:
    """`cells` is (around, along), with at least 3 around."""

    def place(u: Array, v: Array) -> list[Array]:
        return [radius * np.cos(2 * np.pi * u), radius * np.sin(2 * np.pi * u), height * (v - 0.5)]

    return _surface(comm, cells, (True, False), degree, place)


def torus(comm: MPI.Intracomm, cells: tuple[int, ...], radius: float, tube_radius: float, degree: int) -> Domain:
    """`cells` is (around the z axis, around the tube), at least 3 each."""

    def place(u: Array, v: Array) -> list[Array]:
        r = radius + tube_radius * np.cos(2 * np.pi * v)
        return [r * np.cos(2 * np.pi * u), r * np.sin(2 * np.pi * u), tube_radius * np.sin(2 * np.pi * v)]

    return _surface(comm, cells, (True, True), degree, place)


def sphere(comm: MPI.Intracomm, cells: int, radius: float, degree: int) -> Domain:
    """The equiangular cubed sphere, with `cells` along each edge of the cube."""
    n = cells * degree
    face, i, j = np.unravel_index(_my_run(comm, 6 * cells**2), (6, cells, cells))
    on_face = np.stack([i, j], axis=-1)[:, None] * degree + _cell_lattice(2, degree)
    side = np.broadcast_to((face % 2 * n)[:, None, None], (*on_face.shape[:2], 1))
    # Mirrored on the lower sides, so that every normal points outwards.
    on_face = np.where(side == 0, on_face[..., ::-1], on_face)
    axes = (np.arange(3) - face[:, None, None] // 2) % 3
    on_cube = np.take_along_axis(np.concatenate([side, on_face], axis=-1), axes, axis=-1)
    # A node's number is its rank in the cube's surface: bottom face, the rings between, top face.
    x, y, z = np.moveaxis(on_cube, -1, 0)
    ring = np.where(y == 0, x, np.where(x == n, n + y, np.where(y == n, 3 * n - x, 4 * n - y)))
    cap = x * (n + 1) + y
    top = (n + 1) ** 2 + 4 * n * (n - 1)
    numbers = np.where(z == 0, cap, np.where(z == n, top + cap, (n + 1) ** 2 + 4 * n * (z - 1) + ring))
    direction = np.tan(np.pi / 2 * (_cube_surface_nodes(_my_run(comm, 6 * n**2 + 2), n) / n - 0.5))
    nodes = radius * direction / np.linalg.norm(direction, axis=1, keepdims=True)
    return Domain(create_mesh(comm, nodes, numbers, 2, degree, partition=False), comm)


def _cube_surface_nodes(numbers: Indices, n: int) -> Indices:
    """The lattice positions of the cube's surface nodes, numbered as in `sphere`."""
    cap, top = (n + 1) ** 2, (n + 1) ** 2 + 4 * n * (n - 1)
    level, ring = np.divmod(numbers - cap, 4 * n)
    between = [np.clip(np.minimum(ring, 3 * n - ring), 0, n), np.clip(np.minimum(ring - n, 4 * n - ring), 0, n)]
    on_cap = [*np.divmod(np.where(numbers < cap, numbers, numbers - top), n + 1), np.where(numbers < cap, 0, n)]
    return np.where((numbers < cap) | (numbers >= top), on_cap, [*between, level + 1]).T


def _surface(
    comm: MPI.Intracomm,
    cells: tuple[int, ...],
    closed: tuple[bool, bool],
    degree: int,
    place: Callable[[Array, Array], list[Array]],
) -> Domain:
    nodes, numbers = _lattice(comm, cells, closed, degree)
    return Domain(create_mesh(comm, np.stack(place(*nodes.T), axis=1), numbers, 2, degree, partition=False), comm)


def _lattice(
    comm: MPI.Intracomm, cells: tuple[int, ...], closed: tuple[bool, ...], degree: int
) -> tuple[Array, Indices]:
    """This rank's run of the nodes (in the unit cube) and the cells of a grid."""
    spans = np.array(cells) * degree
    shape = tuple(spans + np.logical_not(closed))
    nodes = np.stack(np.unravel_index(_my_run(comm, prod(shape)), shape), axis=1) / spans
    corners = np.stack(np.unravel_index(_my_run(comm, prod(cells)), cells), axis=1) * degree
    positions = corners[:, None] + _cell_lattice(len(cells), degree)
    return nodes, np.ravel_multi_index(tuple(np.moveaxis(positions, -1, 0)), shape, mode="wrap")


def _cell_lattice(dimension: int, degree: int) -> Indices:
    return np.rint(geometry_element(dimension, degree, dimension).basix_element.points * degree).astype(np.int64)


def _my_run(comm: MPI.Intracomm, count: int) -> Indices:
    return np.arange(*shares(count, comm.size)[comm.rank : comm.rank + 2])
