"""Between two levels: the data are restricted by projection, and the iterate is prolonged by interpolation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.axis import lagrange
from fenicsbary.domain.points import GaussPoints
from fenicsbary.forms.elements import gauss_rule, lobatto_points, tensor_points, tensor_product
from fenicsbary.methods.spacetime.state import State
from fenicsbary.runtime.ranks import allreduce, exchange, shares


@dataclass(frozen=True, eq=False)
class Transfer:
    """The two levels share a mesh, or are boxes of which the finer cuts each cell evenly. Methods are collective."""

    coarse: GaussPoints
    fine: GaussPoints

    def restrict(self, values: Array) -> Array:
        """(..., cell, point), from fine to coarse, keeping each cell's mass, the sign, the support and the peak.

        Local averages keep all that, but they are 3% off on a well resolved Gaussian, since a Gauss point is not in the
        middle of its share of the cell. So each cell goes from them as far towards the L² projection as it can.
        """
        averages, projected = (self._restricted(values, sharing) for sharing in (self._overlaps, self._projection))
        peak = allreduce(self.fine.comm, values.max(axis=(-2, -1), keepdims=True, initial=0), MPI.MAX)
        change = projected - averages
        room = np.where(change > 0, np.minimum(averages, peak - averages), averages / 2).clip(0)
        part = np.divide(room, abs(change), out=np.ones_like(room), where=abs(change) > room)
        return np.asarray(averages + change * part.min(axis=-1, keepdims=True))

    def _restricted(self, values: Array, sharing: Callable[[float, int], Array]) -> Array:
        masses = np.moveaxis(values * self.fine.weights, -2, 0)
        needed, parent, child = self._family
        sums = np.zeros((len(needed), *masses.shape[1:-1], self.coarse.shape[1]))
        for kind, offsets in enumerate(self._children):
            shared = tensor_product(map(sharing, offsets, self._ratios))
            sums[parent[child == kind]] += masses[child == kind] @ shared
        cells, total = self._requests
        coarse = np.zeros((self.coarse.shape[0], *sums.shape[1:]))
        np.add.at(coarse, cells, self._exchange(sums, *total))
        return np.moveaxis(coarse, 0, -2) / self.coarse.weights

    def prolong(self, source: State, state: State) -> None:
        """Overwrite `state` with `source`, whose time axis may differ too."""
        time, fine_time = source.spacetime.time, state.spacetime.time
        to_points = time.from_points(fine_time.points).T
        to_nodes = (time.from_nodes(np.append(fine_time.points, 1.0)).T) @ state.spacetime.to_nodal.T
        _, parent, child = self._family
        cells, (asked, given) = self._requests
        fetched = None
        if self.coarse.domain is not self.fine.domain:
            fetched = {name: self._exchange(rows, given, asked) for name, rows in source.read(cells).items()}
        is_rough = self.coarse.degree == 1 < self.fine.degree and not self.fine.domain.box
        at_vertices = _at_vertices(source) if is_rough else None
        for kind, offsets in enumerate(self._children):
            on_points = self._interpolation(gauss_rule(self.coarse.degree)[0], gauss_rule(self.fine.degree)[0], offsets)
            on_nodes = self._interpolation(
                lobatto_points(self.coarse.degree), lobatto_points(self.fine.degree), offsets
            )
            alike = np.flatnonzero(child == kind)
            for batch in state.batches():
                if not len(batch := alike[batch[batch < len(alike)]]):
                    break
                old = {name: rows[parent[batch]] for name, rows in fetched.items()} if fetched else source.read(batch)
                if at_vertices:
                    old |= self._from_vertices(at_vertices, source.spacetime.space.cell_dofs[batch], batch)
                    on_points = np.eye(self.fine.shape[1])
                new = {name: on_points @ old[name] @ to_points for name in ("transport", "source")}
                new["varrho"] = old["varrho"] @ on_points.T
                new["phi"] = np.einsum("fn,cnit,tu->cfiu", on_nodes, old["phi"], to_nodes, optimize=True)
                state.write(batch, new)

    def _from_vertices(self, nodal: dict[str, Array], dofs: NDArray[np.int32], cells: Indices) -> dict[str, Array]:
        """The values of `_at_vertices` at the fine points of these cells, in the layout of `State.read`."""
        basis = self._interpolation(lobatto_points(1), gauss_rule(self.fine.degree)[0], self._children[0])
        rho, m, s, varrho = (
            np.moveaxis(np.tensordot(basis, nodal[name][dofs], (1, 1)), 0, -2) for name in ("rho", "m", "s", "varrho")
        )
        m = np.einsum("cqxa,cixqt->ciaqt", self._frames[cells], m)
        return {"transport": np.concatenate([rho, m], axis=2), "source": s, "varrho": varrho[..., 0]}

    @cached_property
    def _frames(self) -> Array:
        return self.fine.frame()

    @cached_property
    def _ratios(self) -> Indices:
        coarse, fine = self.coarse.domain.box, self.fine.domain.box
        return (
            np.floor_divide(fine.cells, coarse.cells) if coarse and fine else np.ones(self.fine.domain.dimension, int)
        )

    @property
    def _children(self) -> Array:
        """(child, axis): its place in its parent."""
        return tensor_points([np.arange(ratio, dtype=np.float64) for ratio in self._ratios])

    @cached_property
    def _family(self) -> tuple[Indices, Indices, Indices]:
        """The coarse cells needed here; then, for each fine cell, its parent among those and which child it is."""
        coarse, fine = self.coarse.domain, self.fine.domain
        if coarse is fine or not (coarse.box and fine.box):
            cells = np.arange(self.fine.shape[0])
            return cells, cells, np.zeros_like(cells)
        parent, child = np.divmod(np.unravel_index(fine.cell_ids, fine.box.cells), self._ratios[:, None])
        needed, parent = np.unique(np.ravel_multi_index(tuple(parent), coarse.box.cells), return_inverse=True)
        return needed, parent, np.ravel_multi_index(tuple(child), tuple(self._ratios))

    @cached_property
    def _requests(self) -> tuple[Indices, tuple[Indices, Indices]]:
        """The local coarse cells that ranks need, in rank order; then how many we ask of and give to each rank."""
        comm, needed = self.fine.comm, self._family[0]
        if self.coarse.domain is self.fine.domain:
            return needed, (needed[:0], needed[:0])
        offsets = shares(self.coarse.domain.cell_count, comm.size)
        asked = np.diff(np.searchsorted(needed, offsets))
        given = np.array(comm.alltoall(asked.tolist()))
        ids = self._exchange(needed, asked, given)
        return np.argsort(self.coarse.domain.cell_ids)[ids - offsets[comm.rank]], (asked, given)

    def _exchange[T: np.generic](self, rows: NDArray[T], sent: Indices, received: Indices) -> NDArray[T]:
        return rows if self.coarse.domain is self.fine.domain else exchange(self.fine.comm, rows, sent, received)

    def _interpolation(self, coarse: Array, fine: Array, offsets: Array) -> Array:
        return tensor_product([lagrange(coarse, (o + fine) / r) for o, r in zip(offsets, self._ratios, strict=True)])

    def _projection(self, offset: float, ratio: int) -> Array:
        """(fine point, coarse point): the coarse basis functions, by which the L² projection shares out mass."""
        return lagrange(gauss_rule(self.coarse.degree)[0], (offset + gauss_rule(self.fine.degree)[0]) / ratio)

    def _overlaps(self, offset: float, ratio: int) -> Array:
        """(fine point, coarse point): how the sub-interval of each fine point divides among the coarse ones."""
        coarse, fine = (np.append(0, np.cumsum(gauss_rule(level.degree)[1])) for level in (self.coarse, self.fine))
        fine = (offset + fine[:, None]) / ratio
        overlap = np.maximum(np.minimum(fine[1:], coarse[1:]) - np.maximum(fine[:-1], coarse[:-1]), 0)
        return overlap / overlap.sum(axis=1, keepdims=True)


def _at_vertices(state: State) -> dict[str, Array]:
    """ρ, m, s and ϱ of a state of degree 1, averaged over the cells around each vertex. Collective.

    With one point in a cell they have a checkerboard that φ does not see. A higher degree would take hundreds of
    iterations to remove it. m is turned into the axes of space, since each cell has a frame of its own.
    """
    space, cells = state.spacetime.space, np.arange(len(state.varrho))
    arrays, testing = state.read(cells), space.testing(cells)[1]
    rho, m = np.split(arrays["transport"][..., 0, :], [1], axis=2)
    m = np.einsum("cxa,ciat->cixt", space.points.frame()[:, 0], m)
    fields = {"rho": rho, "m": m, "s": arrays["source"][..., 0, :], "varrho": arrays["varrho"]}
    areas = space.combined(testing.sum(axis=1), np.add)[:, None]
    for name, values in fields.items():
        sums = space.combined(testing @ values.reshape(len(cells), prod(values.shape[1:])), np.add)
        fields[name] = (sums / areas).reshape(len(areas), *values.shape[1:])
    return fields
