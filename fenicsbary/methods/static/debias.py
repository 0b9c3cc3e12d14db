"""Taking out the blur of the soft maximum, with the Sinkhorn divergence in place of the entropic cost.

That subtracts half of each end's cost to itself. The plan from μ to μ is e^a K e^a, with K the kernel of the whole
march, and a is called μ's scaling. Janati, Cuturi and Gramfort (2020) give the steps for the barycenter.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.kernels.pixels.softmax import VOID
from fenicsbary.methods.static.geometry import Geometry, Measure
from fenicsbary.methods.static.march import March

# Both as shares of the barycenter's largest density. Below the first it is empty, and below the second left blurred.
_EMPTY, FAINT = 1e-13, 1e-8
# The error of a scaling falls by 1 − ω(1 + κ) a step, where κ runs from 0 for short waves to 1 for long ones.
_OMEGA = 2 / 3


def scaling(march: March, measure: Measure, steps: int) -> tuple[Array, Array]:
    """a, and for each field ⟨μ, log μ − a⟩: minus half its cost to itself, with an error of second order."""
    grid, logs = measure.grid, measure.logs
    a = (logs - grid.log_kernel_sum) / 2
    for step in range(steps):
        better = measure.over(march.blur(a, measure.spans))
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
    """The state of the debiasing steps."""

    potentials: Array
    scaling: Array  # (1, ...): the barycenter's
    barycenter: Measure
    mismatch: float  # with which the ascent ended
    steps: int = 0
    change: float = math.inf  # of the barycenter in the last step, relative and in L1
    value: float = math.nan  # of the dual

    @property
    def error(self) -> float:
        """What as many steps again would change. Waves that outlast forty steps are finer than the pixels can hold."""
        return min(max(self.steps, 4), 40) * self.change / 2

    @cached_property
    def floor(self) -> float:
        return faint_log(self.barycenter)


def faint_log(measure: Measure) -> float:
    """The logarithm of the density below which nothing is debiased."""
    return math.log(FAINT * measure.grid.largest(measure.masses))


def first_scaling(grid: Geometry, masses: Array) -> tuple[Array, Measure]:
    """From the blurred barycenter: a guess of its scaling, and itself with the support that the steps will keep."""
    barycenter = Measure(grid, masses * (masses > _EMPTY * grid.largest(masses)))
    logs = np.where(barycenter.masses > 0, np.maximum(barycenter.logs, faint_log(barycenter)), VOID)
    return (logs - grid.log_kernel_sum) / 2, barycenter


def next_scaling(old: Balance, b: Array, blurred: Array, logs: Array) -> Array:
    """One step towards b + blur(b) = log ϱ, on some rows. On uneven points b is held back towards ½ log ϱ."""
    grid, logs = old.barycenter.grid, np.maximum(logs, old.floor)
    residual = logs - blurred - b
    if grid.unevenness:
        residual -= grid.unevenness * (b - (logs - grid.log_kernel_sum) / 2)
    omega = (_OMEGA if old.steps else 0.5) / (1 + _OMEGA * grid.unevenness)
    return np.where(b > VOID / 4, b + omega * residual, VOID)
