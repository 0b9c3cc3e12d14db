"""The problem on one grid: maximise Σ wᵢ (⟨νᵢ, uᵢ⟩ − ⟨μᵢ, soft(uᵢ)⟩) over the potentials uᵢ at t = 1.

A distance has its targets νᵢ. A barycenter has Σ wᵢuᵢ = 0 instead, and the first term drops out.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Singles
from fenicsbary.methods.static.pixels.grid import PixelGrid, aligned
from fenicsbary.methods.static.pixels.transform import Measure, push, workspace


class Point(NamedTuple):
    potentials: Array
    value: float
    ends: Array  # the targets, or the weighted mean (1, ...) of the pushed inputs
    slope: Singles  # `ends` less the pushed inputs: the gradient, in the inner product of the weights
    mismatch: float  # its weighted L1 norm


@dataclass(frozen=True, eq=False)
class Dual:
    inputs: Measure
    targets: Measure | None
    weights: Array  # they sum to 1

    @property
    def grid(self) -> PixelGrid:
        return self.inputs.grid

    @cached_property
    def _workspace(self) -> list[Array]:
        return workspace(self.grid, len(self.weights))

    def release(self) -> None:
        """Free the memory that evaluations use."""
        vars(self).pop("_workspace", None)

    def evaluate(self, potentials: Array) -> Point:
        values, pushed = push(potentials, self.inputs, self._workspace)
        if self.targets:
            ends = self.targets.masses
            values -= self.grid.dots(ends, potentials)
        else:
            ends = self.mean(pushed)
        slope, norms = np.empty(pushed.shape, np.float32), np.empty((*pushed.shape[:2], 1))

        def subtract(pushed: Array, ends: Array, slope: Singles, norms: Array) -> None:
            slope[:] = np.subtract(ends, pushed, out=pushed)
            np.abs(pushed, out=pushed).reshape(*norms.shape[:2], -1).sum(axis=2, keepdims=True, out=norms)

        self.grid.by_rows(subtract, pushed, ends, slope, norms)
        return Point(potentials, -self.weigh(values), ends, slope, self.weigh(self.grid.total(norms[..., 0])))

    def moved(self, potentials: Array, step: Singles) -> Array:
        """Their sum, kept on the constraint, from which single precision would drift."""

        def add(new: Array, old: Array, step: Singles) -> None:
            np.add(old, step, out=new)
            if not self.targets:
                new -= self.mean_of_rows(new)

        self.grid.by_rows(add, new := aligned(potentials.shape), potentials, step)
        return new

    def mean(self, stack: Array) -> Array:
        mean = np.empty((1, *stack.shape[1:]))
        self.grid.by_rows(lambda mean, stack: np.copyto(mean, self.mean_of_rows(stack)), mean, stack)
        return mean

    def dot(self, a: NDArray[np.floating], b: NDArray[np.floating]) -> float:
        return self.weigh(self.grid.dots(a, b))

    def weigh(self, values: Array) -> float:
        return float((self.weights * values).sum())

    def mean_of_rows(self, stack: Array) -> Array:
        return np.asarray((self.weights.reshape(-1, *[1] * len(self.grid.shape)) * stack).sum(axis=0))
