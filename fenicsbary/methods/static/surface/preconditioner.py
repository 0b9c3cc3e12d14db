"""An inverse of the dual's curvature on a surface, as a sum over the levels (Bramble, Pasciak and Xu, 1990).

For a wave k the curvature is ν(1 − exp(−εk²) + shift), whose inverse is about (1 + 1/(εk² + shift))/ν. The fraction is
the integral of exp(−s(k² + shift/ε))/ε over s > 0. Going down to a level and back smooths like exp(−sk²), with s the
variance of the transfers so far, so each level stands for one piece of that integral.
"""

import math
from collections.abc import Sequence

import numpy as np

from fenicsbary.arrays import Array, Singles
from fenicsbary.methods.static.slabs import Slabs
from fenicsbary.methods.static.surface.nodes import TRANSFER_VARIANCE, Nodes

# Vacuum counts as these shares of the mass's typical density, for long waves and for short ones.
_LONG, _SHORT = 0.05, 0.02


class Preconditioner:
    """Collective. `epsilon` is in the nodes' unit."""

    def __init__(
        self, slabs: Slabs, levels: Sequence[Nodes], masses: Array, epsilon: float, shift: float, gains: Array | None
    ) -> None:
        self._slabs, self._levels = slabs, levels
        masses, areas = slabs.whole(masses).reshape(len(masses), -1).T, np.maximum(levels[0].areas, 1e-30)[:, None]
        pooled = levels[1].pooling @ masses
        smooth = levels[1].averaging @ (pooled / np.maximum(levels[1].areas, 1e-30)[:, None])
        # Summed along rows, so that a field's rounding does not depend on how many others there are.
        typical = np.exp((masses * np.log(smooth + 1e-300)).T.copy().sum(axis=1) / (masses.sum(axis=0) + 1e-300))
        self._factors = [0.75 / (np.maximum(masses, smooth * areas) + _SHORT * typical * areas + 1e-30)]
        if gains is not None:
            self._factors[0] /= slabs.whole(gains).reshape(len(gains), -1).T
        pooled, low, variance = masses + _LONG * typical * areas, 0.0, 0.0
        for nodes in levels[1:]:
            pooled = nodes.pooling @ pooled
            variance += TRANSFER_VARIANCE * nodes.spacing**2
            high = 2 * variance / epsilon if nodes is not levels[-1] or not shift else math.inf
            piece = (math.exp(-shift * low) - math.exp(-shift * high)) / shift if shift else high - low
            self._factors.append(np.divide(piece / 2, pooled, out=np.zeros_like(pooled), where=pooled > 0))
            low = high

    def __call__(self, slope: Singles) -> Singles:
        slabs, levels = self._slabs, self._levels
        pooled = [np.ascontiguousarray(slabs.whole(slope).reshape(len(slope), -1).T)]
        for nodes in levels[1:]:
            pooled.append(nodes.pooling @ pooled[-1])
        step = self._factors[-1] * pooled.pop()
        for nodes, factors in zip(levels[:0:-1], self._factors[-2::-1], strict=True):
            step = nodes.averaging @ step + factors * pooled.pop()
        return np.ascontiguousarray(step.T.reshape(len(slope), *slabs.shape)[:, slabs.mine], np.float32)
