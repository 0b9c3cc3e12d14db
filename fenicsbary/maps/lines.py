"""Particles on pixels, where mass moves in straight lines.

Where a density tears, the pixels along the tear have the mean of two velocities, which leads into the gap between the
two parts. A particle that would end there goes with a neighbour on the nearer side instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array
from fenicsbary.maps.box import BoxTracer
from fenicsbary.maps.paths import EMPTY, Paths

# The density at a path's end over that at its start, each relative to its typical value. Below the first ratio the path
# ends in a gap, and above the second it is clear of one.
_GAP, _CLEAR = 0.02, 0.2
# How far to look for a neighbour, in pixels.
_REACH = (0.2, 0.4, 0.7, 1.0, 1.4, 2.0, 3.0)


@dataclass(frozen=True)
class Lines(Paths):
    tracer: BoxTracer
    end: Callable[[], Array]  # the density (x, y, z) at t = 1, without the absent axes

    def _follow(self, start: Array, t: float) -> tuple[NDArray[np.intp], Array]:
        flow, density = self.flow(0), self.end()
        step = self.tracer.stepper(self.tracer.prepared(flow, has_tails=False))
        d, rho = density.ndim, flow[:, 0].astype(np.float64)
        density = density / density.max()
        density *= (rho @ rho / rho.sum()) / (np.vdot(density, density) / density.sum())
        modes: Any = ["wrap" if wraps else "clip" for wraps in self.tracer.box.periodic]

        def landed(x: Array) -> tuple[Array, Array]:
            """Move x to its end. Returns the density at its start, and the ratio of that at its end to it."""
            step(x, np.zeros_like(x), mass := np.zeros(len(x)), 0.0, 1.0)
            found = density.take(
                np.ravel_multi_index(tuple(np.floor(x[:, :d].T).astype(int)), density.shape, mode=modes)
            )
            return mass, np.where(mass > EMPTY, found / mass, 0)

        mass, share = landed(ends := start.copy())
        lost = np.flatnonzero((mass > EMPTY) & (share < _GAP))
        for reach in _REACH:
            best = np.full(len(lost), _CLEAR)
            for offset in reach * np.vstack([np.eye(d, 3), -np.eye(d, 3)]):
                _, share = landed(x := np.clip(start[lost] + offset, 0, [*density.shape, *[0] * (3 - d)]))
                ends[lost[share > best]], best = x[share > best], np.maximum(best, share)
            lost = lost[best == _CLEAR]
        rows = np.flatnonzero(mass > EMPTY)
        return rows, (1 - t) * start[rows] + t * ends[rows]
