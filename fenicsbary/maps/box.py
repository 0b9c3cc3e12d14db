"""Tracing particles on a box."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.domain.mesh import Box
from fenicsbary.forms.elements import gauss_rule
from fenicsbary.kernels.box_paths import BoxCells, advance_kernel
from fenicsbary.kernels.jit import specialise
from fenicsbary.maps.paths import EMPTY, Velocities, outside

# A point is in a tail if its density is below this fraction of that in a window of so many points around it.
_TAIL, _WINDOW = 0.025, 13


class BoxTracer:
    """A particle is its position in cells. `as_grid` takes values by Gauss point to (x, y, z)."""

    def __init__(self, box: Box, degree: int, as_grid: Callable[..., Any], blocked: NDArray[Any] | None) -> None:
        self.box, self.axes, self.as_grid = box, len(box.cells), as_grid
        self._lower, self._size = np.array(box.bounds)[:, 0], np.divide(box.lengths, box.cells)
        (nodes, weights), absent = gauss_rule(degree), 3 - self.axes
        nodes = np.concatenate([nodes[-1:] - 1, nodes, nodes[:1] + 1])
        walls = np.zeros((0, 0, 0), bool) if blocked is None else as_grid(blocked > 0)[..., *[None] * absent].copy()
        cells, periodic = (*map(float, box.cells), *[1.0] * absent), (*map(bool, box.periodic), *[False] * absent)
        self._grid = BoxCells(cells, periodic, nodes, 1 / np.diff(nodes), np.cumsum(weights)[:-1], walls)  # type: ignore[arg-type]

    def place(self, points: Array) -> Array:
        x, cells = (points[:, : self.axes] - self._lower) / self._size, np.array(self.box.cells)
        # Points in single precision may miss a side by this much.
        slack = 1e-6 * np.abs(self.box.bounds).max(axis=1) / self._size
        is_within = (x >= -slack) & (x <= cells + slack)
        if any(self.box.periodic):
            x, is_within = np.where(~is_within & self.box.periodic, x % cells, x), is_within | self.box.periodic
        inside = is_within.all(axis=1) & ~points[:, self.axes :].any(axis=1)
        if not inside.all():
            raise outside(points, ~inside, np.array(self.box.bounds))
        return np.pad(x.clip(0, cells), [(0, 0), (0, 3 - self.axes)])

    def on_vertices(self, vertices: Array, numbers: slice) -> Array:
        return self.place(vertices)

    def positions(self, particles: Array, wrap: bool = False) -> Array:
        x = particles[:, : self.axes]
        if wrap and any(self.box.periodic):
            x = np.where(self.box.periodic, x % self.box.cells, x)
        x = self._lower + self._size * x
        return np.minimum(x, np.array(self.box.bounds)[:, 1]) if wrap else x

    def prepared(self, flow: Velocities, has_tails: bool = True) -> NDArray[np.float32]:
        field = self._field(flow, self._size)
        if has_tails and not self._grid.blocked.size:  # A mean would reach through walls.
            _smooth_tails(field[..., : 1 + self.axes], self.box.periodic)
        return field

    def stepper(self, field: NDArray[np.float32]) -> Callable[..., Any]:
        return partial(self._advance, self._grid, field)

    @property
    def _advance(self) -> Callable[..., Any]:
        advance, rows = advance_kernel(self.axes, self._grid.blocked.size > 0), np.empty((2, 3))
        return specialise(advance, self._grid, np.empty((2, 2, 2, 4), np.float32), rows, rows, rows[0], 0.0, 0.0)

    def at_corners(self, flow: Velocities) -> NDArray[np.float32]:
        """The velocity (x, y, z, 3) that a step would read at the corners of cells of degree 1; 0 without mass."""
        field = self._field(flow, np.ones(3))
        for axis in range(self.axes):
            along = np.moveaxis(field, axis, 0)
            field = np.moveaxis(along[1:] + along[:-1], 0, axis)
        rho = np.where(field[..., 0] > 2**self.axes * EMPTY, field[..., 0], np.float32(np.inf))
        return np.stack([field[..., 1 + axis] / rho for axis in range(3)], axis=-1)

    def _field(self, flow: Velocities, units: Array) -> NDArray[np.float32]:
        """ρ and m (x, y, z, 4), with a ghost point at each end of an axis. Lengths are in `units` (axis,)."""
        d, rho = self.axes, self.as_grid(flow[:, 0])
        field = np.zeros((*(n + 2 for n in rho.shape), 4), np.float32)
        inner = field[(slice(1, -1),) * d]
        inner[..., 0] = rho
        for axis in range(d):
            inner[..., 1 + axis] = self.as_grid(flow[:, 1 + axis]) / np.float32(units[axis]) * rho
        for axis, periodic in enumerate(self.box.periodic):
            along = np.moveaxis(field, axis, 0)
            if periodic or len(along) == 3:
                along[0], along[-1] = along[-2], along[1]
            else:
                along[0], along[-1] = self._beyond(along[1], along[2]), self._beyond(along[-2], along[-3])
        return field.reshape(*field.shape[:-1], *[1] * (3 - d), 4)

    def _beyond(self, last: NDArray[Any], before: NDArray[Any]) -> NDArray[Any]:
        """The ghost point at a wall: the same ρ, and the velocity extrapolated linearly, unless from a near vacuum."""
        ratio = last[..., 0] / np.maximum(before[..., 0], 1e-30)
        reach = np.float32(self._grid.slopes[1] / self._grid.slopes[0]) * (before[..., 0] > last[..., 0] / 4)
        ghost = last.copy()
        for k in range(1, 1 + self.axes):
            ghost[..., k] += reach * (last[..., k] - before[..., k] * ratio)
        return ghost


def _smooth_tails(field: NDArray[np.float32], periodic: tuple[bool, ...]) -> None:
    """Give thin tails the velocity of the bulk beside them.

    φ converges so slowly in a tail that particles there would otherwise be left behind.
    """
    from scipy.ndimage import uniform_filter

    rho, modes = field[..., :1], ["wrap" if wraps else "nearest" for wraps in periodic]
    # The velocity is weighted by ρ², with a floor above the filter's round-off.
    weighted = field * (rho + np.float32(1e-14) / rho)
    weighted += np.float32(_TAIL**2) * uniform_filter(weighted, _WINDOW, mode=modes, axes=range(len(modes)))
    field[..., 1:] = rho * (weighted[..., 1:] / weighted[..., :1])
