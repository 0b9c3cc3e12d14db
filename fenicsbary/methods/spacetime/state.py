"""The iterate (u, ϱ, φ) on one rank."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.jit import packs
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.kernels.prox import Flow
from fenicsbary.methods.spacetime.tensor_product import Spacetime

_BATCH_BYTES = 2**22


@dataclass(frozen=True, eq=False)
class State:
    """`read` and `write` exchange cells in a form that is free of the layout, the precision and the partition:

    - transport (cell, species, 1 + axis, point, time): ρ, then m in the frame of the Gauss points
    - source (cell, reaction, point, time)
    - varrho (cell, point)
    - phi (cell, node, species, node of the time axis)
    """

    spacetime: Spacetime
    flow: Flow
    varrho: Array  # (cell, point)
    phi: Array  # (dof, pack, lane): `Spacetime.columns` says where each species and time lies in a dof's row

    def batches(self) -> Iterator[Indices]:
        """This rank's cells, a few megabytes at a time."""
        count = len(self.varrho)
        step = max(1, _BATCH_BYTES * count // max(1, self.flow.transport.nbytes))
        return (np.arange(start, min(start + step, count)) for start in range(0, count, step))

    def read(self, cells: Indices) -> dict[str, Array]:
        spacetime = self.spacetime
        rows = as_rows(self.phi)[spacetime.space.cell_dofs[cells]]
        return {
            "transport": self._unpack(self.flow.transport[cells]),
            "source": self._unpack(self.flow.source[cells]),
            "varrho": self.varrho[cells],
            "phi": rows[..., spacetime.columns] @ spacetime.to_nodal.T,
        }

    def density(self, cells: Indices) -> Array:
        """ρ (cell, species, point, time)."""
        return self._unpack(self.flow.transport[cells, :, :, 0])

    def write(self, cells: Indices, arrays: Mapping[str, Array]) -> None:
        spacetime = self.spacetime
        self.flow.transport[cells] = np.moveaxis(spacetime.pack(arrays["transport"]), -2, 2)
        self.flow.source[cells] = np.moveaxis(spacetime.pack(arrays["source"]), -2, 2)
        self.varrho[cells] = arrays["varrho"]
        dofs = spacetime.space.cell_dofs[cells][..., None, None]
        as_rows(self.phi)[dofs, spacetime.columns] = arrays["phi"] @ spacetime.from_nodal.T

    def _unpack(self, packed: Array) -> Array:
        moved = np.ascontiguousarray(np.moveaxis(packed, 2, -2), float)
        return moved.reshape(*moved.shape[:-2], self.spacetime.packs * WIDTH)[..., : self.spacetime.time.point_count]


def as_rows(potential: Array) -> Array:
    """A view (dof, column) of an array (dof, pack, lane)."""
    return potential.reshape(len(potential), potential.shape[1] * WIDTH)


def zero_state(spacetime: Spacetime, reactions: int) -> State:
    cells, points = spacetime.space.points.shape
    fields = 1 + spacetime.space.points.domain.dimension
    zeros = partial(packs, dtype=spacetime.dtype)
    flow = Flow(
        zeros(cells, spacetime.species, spacetime.packs, fields, points),
        zeros(cells, reactions, spacetime.packs, points),
    )
    return State(
        spacetime, flow, np.zeros((cells, points)), zeros(len(spacetime.space.global_dofs), spacetime.row_packs)
    )
