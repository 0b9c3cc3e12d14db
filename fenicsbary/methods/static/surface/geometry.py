"""One level of a surface as a geometry: its nodes, and the windows between them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array, Singles
from fenicsbary.kernels.pixels.softmax import VOID
from fenicsbary.methods.static.geometry import Geometry, Spans
from fenicsbary.methods.static.surface.nodes import ROW, Nodes
from fenicsbary.methods.static.surface.preconditioner import Preconditioner
from fenicsbary.methods.static.surface.windows import Windows, make_windows
from fenicsbary.runtime.threads import ThreadPool

# The kernel's variance, in areas of a node. With less, the places of the nodes show in the answer.
VARIANCE = 0.7
# A step should end this many deviations short of its window's rim, so that the kernel around its end is whole.
_RIM = 2.5


@dataclass(frozen=True, eq=False)
class Surface(Geometry):
    levels: Sequence[Nodes]  # its own, and all the coarser ones
    comm: MPI.Intracomm
    pool: ThreadPool
    length: float  # of the nodes' unit, in the problem's
    deviation: float  # of the kernel, in the nodes' unit
    radius: float  # of the windows, in deviations
    diameter: float  # of the surface, in deviations
    windows: Windows | None = None
    # Stacks of one field: the nodes' weights in the soft maximum, and the factor on either side of the Gaussian.
    log_weights: Array | None = None
    log_factors: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return self.levels[0].size // ROW, ROW

    @property
    def variance(self) -> float:
        return (self.length * self.deviation) ** 2

    @property
    def log_kernel_sum(self) -> float:
        return 0.0

    @property
    def log_areas(self) -> Array | None:
        return self.log_weights

    @property
    def unevenness(self) -> float:
        return 3.0  # Short waves of the barycenter are then amplified by under 3.

    def soft(self, u: Array, spans: Spans | None = None, overwrite: bool = False) -> Array:
        assert self.windows and self.log_factors is not None
        return self.windows.soft(self, np.add(u, self._before, out=u if overwrite else None), self.log_factors)

    def spans(self, masses: Array) -> Spans:
        return []

    def preconditioner(
        self, masses: Array, steps: int, shift: float, gains: Array | None
    ) -> Callable[[Singles], Singles]:
        return Preconditioner(self, self.levels, masses, steps * self.deviation**2, shift, gains)

    def pooled(self, masses: Array, coarser: Self) -> Array:
        return coarser.stacked(self.flat(masses) @ coarser.levels[0].averaging)

    def interpolated(self, potentials: Array, finer: Self) -> Array:
        values = self.levels[0].interpolation @ self.flat(potentials).T
        return finer.stacked(values.T * (self.variance / finer.variance))

    def step_errors(self, lengths: Array, stiffness: float) -> Array:
        """The cost is exact, but a step that nears the rim of its window may be cut short."""
        return lengths**2 / 2 * (lengths > self.radius - _RIM)

    def first_steps(self, stiffness: float) -> int:
        return math.ceil(min(self.diameter, math.pi * math.sqrt(stiffness / 2)) / (self.radius - _RIM))

    def with_pool(self, pool: ThreadPool) -> Self:
        return replace(self, pool=pool)

    def flat(self, stack: Array) -> Array:
        """(field, node), whole on every rank."""
        return self.whole(stack).reshape(len(stack), -1)

    def stacked(self, flat: Array) -> Array:
        return np.ascontiguousarray(flat.reshape(len(flat), *self.shape)[:, self.mine])

    @cached_property
    def _before(self) -> Array:
        assert self.log_weights is not None and self.log_factors is not None
        return self.log_weights + self.log_factors


def with_windows(surface: Surface, alpha: float) -> Surface:
    """The surface with its kernel. Collective."""
    nodes, radius = surface.levels[0], surface.radius * surface.deviation
    # With growth a step of length d costs −(4/α) log cos(d√α/2) in place of d²/2, and that holds for any d.
    angles = np.arange(1027) * (radius / 1024 * surface.length * math.sqrt(alpha) / 2) + 1e-30
    excess = -np.log1p(-np.minimum(np.sin(np.minimum(angles, np.pi / 2)) ** 2, 1 - 1e-16)) / angles**2
    costs = np.where(angles < np.pi / 2, excess, 1e6) / (2 * surface.deviation**2)
    windows = make_windows(surface, nodes.geodesics, nodes.vertices, radius, costs)
    is_node = surface.stacked(nodes.areas[None]) > 0
    lumped = surface.stacked(np.log(np.maximum(nodes.areas[None], 1e-300) * nodes.count / nodes.areas.sum()))

    def soft(u: Array) -> Array:
        return np.where(is_node, windows.soft(surface, np.where(is_node, u, VOID), np.where(is_node, 0, VOID)), 0)

    def smoothed(logs: Array, weights: Array, total: Array) -> Array:
        for _ in range(4):
            logs = soft(logs + weights) - total
        return logs

    # The nodes' areas integrate the Gaussian with an error that changes from node to node, and debiasing would
    # amplify it. So the weights are fitted to make that integral smooth. A few steps take out most of that error.
    # More would also take out what the folds of a surface do to the integral, and make the weights rough.
    weights, total = lumped, soft(lumped)
    smooth = smoothed(total, lumped, total)
    for _ in range(4):
        weights = weights + smooth - soft(weights)
    # A rim or a curvature changes the Gaussian's mass. That would act as a potential, so it is divided out.
    factors = -smooth / 2
    for _ in range(6):
        factors = (factors - soft(weights + factors)) / 2
    return replace(
        surface, windows=windows, log_weights=weights * is_node, log_factors=np.where(is_node, factors, VOID)
    )
