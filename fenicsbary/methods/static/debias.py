"""Taking out the blur of the soft c-transform, with the Sinkhorn divergence in place of the entropic cost.

That subtracts half of each end's cost to itself. The plan from μ to μ is e^a K e^a, with K the kernel of `soft`, and a
is called μ's scaling. Janati, Cuturi and Gramfort (2020) give the steps for the barycenter.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.kernels.pixels.softmax import VOID
from fenicsbary.methods.static.dual import Dual, Point
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.transform import Measure, soft

# Both as shares of the barycenter's largest mass. Below the first it is empty, and below the second left blurred.
_EMPTY, FAINT = 1e-13, 1e-8
# The error of a scaling falls by 1 − ω(1 + κ) a step, where κ runs from 0 for short waves to 1 for long ones.
_OMEGA = 2 / 3


def log_kernel_sum(grid: PixelGrid) -> float:
    return sum(math.log(min(math.sqrt(math.pi / s), n)) for s, n in zip(grid.sharpness, grid.shape))


def scaling(measure: Measure, steps: int) -> tuple[Array, Array]:
    """a, and for each field minus half its cost to itself, whose error is of second order. Collective."""
    grid, logs = measure.grid, measure.logs
    a = (logs - log_kernel_sum(grid)) / 2
    for step in range(steps):
        better = measure.over(soft(a, grid, measure.spans))
        if step == steps - 1:
            halves = grid.dots(measure.masses, logs) - grid.dots(measure.masses, a + better) / 2
        grid.by_rows(_relax, a, better)
    return a, halves


def _relax(a: Array, better: Array) -> None:
    better -= a
    better *= _OMEGA
    a += better


@dataclass(frozen=True, eq=False)
class Balance:
    """The state of the steps. The weighted mean of the `potentials` is the `scaling` (1, ...) of the barycenter."""

    potentials: Array
    scaling: Array
    barycenter: Measure
    mismatch: float  # with which the ascent ended
    steps: int = 0
    change: float = math.inf  # of the barycenter, in the last step
    value: float = math.nan  # of the dual, without the inputs' costs to themselves

    @property
    def error(self) -> float:
        """What as many steps again would change. Waves that outlast forty steps are finer than the pixels can hold."""
        return min(max(self.steps, 4), 40) * self.change / 2

    @cached_property
    def floor(self) -> float:
        return math.log(FAINT * self.barycenter.grid.largest(self.barycenter.masses))


def first_balance(dual: Dual, point: Point) -> Balance:
    grid, top = dual.grid, dual.grid.largest(point.ends)
    barycenter = Measure(grid, point.ends * (point.ends > _EMPTY * top))
    b = np.where(barycenter.masses > 0, np.maximum(barycenter.logs, math.log(FAINT * top)), VOID)
    b = (b - log_kernel_sum(grid)) / 2
    return Balance(point.potentials + b, b, barycenter, point.mismatch)


def debias(dual: Dual, old: Balance) -> Balance:
    """One step, which keeps the barycenter's support. Collective."""
    grid, inputs, count, spans = dual.grid, dual.inputs, len(dual.weights), old.barycenter.spans
    seen, blurred = soft(old.potentials, grid, inputs.spans), soft(old.scaling, grid, spans)
    value = -dual.dot(inputs.masses, seen)
    seen = soft(inputs.over(seen), grid, [np.tile(span, (count, 1)) for span in spans], overwrite=True)
    b, masses, change, energy = (np.empty_like(blurred) for _ in range(4))
    floor, omega = old.floor, _OMEGA if old.steps else 0.5

    def update(seen: Array, blurred: Array, old_b: Array, old: Array, *new: Array) -> None:
        (b, masses, change, energy), is_lit = new, old_b > VOID / 4
        logs = old_b + dual.mean_of_rows(seen)
        for out, exponent in ((masses, logs), (energy, old_b + blurred)):
            np.multiply(np.exp(np.clip(exponent, -200, 200)), is_lit, out=out)
        np.abs(masses - old, out=change)
        b[:] = np.where(is_lit, old_b + omega * (np.maximum(logs, floor) - blurred - old_b), VOID)
        seen[:] = np.where(is_lit, logs + (b - old_b) - seen, VOID)

    grid.by_rows(update, seen, blurred, old.scaling, old.barycenter.masses, b, masses, change, energy)
    value += math.log(grid.sums(energy)[0]) / 2
    numbers = old.mismatch, old.steps + 1, float(grid.sums(change)[0]), value
    return Balance(seen, b, old.barycenter.reweighted(masses), *numbers)
