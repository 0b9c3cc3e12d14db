"""Pixels as a geometry. The cost d²/2 is a sum over the axes, so the kernel reaches any distance in one step."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from fenicsbary.arrays import Array, Singles
from fenicsbary.methods.static.geometry import Geometry, Measure, Spans
from fenicsbary.methods.static.pixels import stencils, transform
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.preconditioner import Preconditioner
from fenicsbary.runtime.threads import ThreadPool


class PixelGeometry(PixelGrid, Geometry):
    @property
    def log_kernel_sum(self) -> float:
        widths = np.sqrt(np.pi / self.sharpness)
        return sum(map(math.log, np.where(self.wraps, widths, np.minimum(widths, self.shape))))

    @property
    def log_areas(self) -> None:
        return None

    @property
    def unevenness(self) -> float:
        return 0.0

    def soft(self, u: Array, spans: Spans | None = None, overwrite: bool = False) -> Array:
        return transform.soft(u, self, spans, overwrite)

    def spans(self, masses: Array) -> Spans:
        return transform.spans_of(masses, self)

    def pusher(self, measure: Measure) -> Callable[[Array], tuple[Array, Array]]:
        return partial(transform.push, grid=self, measure=measure, work=transform.workspace(self, len(measure.masses)))

    def preconditioner(
        self, masses: Array, steps: int, shift: float, gains: Array | None
    ) -> Callable[[Singles], Singles]:
        return Preconditioner(self, masses, steps, shift, gains)

    def pooled(self, masses: Array, coarser: Self) -> Array:
        return stencils.pooled(masses, self, coarser)

    def interpolated(self, potentials: Array, finer: Self) -> Array:
        return stencils.interpolated(potentials, self, finer)

    def step_errors(self, lengths: Array, stiffness: float) -> Array:
        """With growth, a step through the angle θ = d√α/2 should carry cos θ of the mass, and not exp(−θ²/2)."""
        if stiffness == math.inf:
            return np.zeros_like(lengths)
        angles = np.minimum(lengths / math.sqrt(2 * stiffness), np.pi / 2)
        return np.asarray(2 * stiffness * (1 - np.cos(angles) * np.exp(angles**2 / 2)))

    def first_steps(self, stiffness: float) -> int:
        return 1 if stiffness == math.inf else 2

    def with_pool(self, pool: ThreadPool) -> Self:
        return replace(self, pool=pool)
