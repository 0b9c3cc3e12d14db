"""What the ascent and the debiasing need of space. Pixels are one geometry, and the nodes of a surface are another.

A geometry has a Gaussian kernel K, about as wide as its points are apart, and with it the soft maximum

    soft(u)(x) = log Σ_y K(x, y) area(y) exp(u(y)).

With potentials in units of the kernel's variance, that is minus the c-transform of u for the cost d²/2, smoothed just
enough to have a usable gradient. K is symmetric. Methods are collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fenicsbary.arrays import Array, Indices, Singles
from fenicsbary.kernels.pixels.softmax import VOID
from fenicsbary.methods.static.slabs import Slabs
from fenicsbary.runtime.threads import ThreadPool

# Where a stack has mass, in a form that lets a geometry skip the rest. Each array has the same rows for every field.
Spans = list[Indices]


class Geometry(Slabs, ABC):
    @property
    @abstractmethod
    def variance(self) -> float:
        """Of the kernel, along each direction."""

    @property
    @abstractmethod
    def log_kernel_sum(self) -> float:
        """soft(0), away from any wall."""

    @property
    @abstractmethod
    def log_areas(self) -> Array | None:
        """Of the points, as a stack of one field. None if all count as 1."""

    @property
    @abstractmethod
    def unevenness(self) -> float:
        """How strongly debiasing must be damped, so that it does not bring out the places of the points."""

    @abstractmethod
    def soft(self, u: Array, spans: Spans | None = None, overwrite: bool = False) -> Array:
        """Outside the `spans` the result may be VOID."""

    @abstractmethod
    def spans(self, masses: Array) -> Spans: ...

    def pusher(self, measure: "Measure") -> Callable[[Array], tuple[Array, Array]] | None:
        """A faster way than two soft maxima from u to ⟨μ, soft(u)⟩ and its gradient, if there is one."""
        return None

    @abstractmethod
    def preconditioner(
        self, masses: Array, steps: int, shift: float, gains: Array | None
    ) -> Callable[[Singles], Singles]:
        """About the inverse of `masses` times (1 − K²ˢᵗᵉᵖˢ + `shift`), which is the dual's curvature.

        For short waves, the `gains` take the place of that factor.
        """

    @abstractmethod
    def pooled(self, masses: Array, coarser: Self) -> Array:
        """The masses on the next coarser level."""

    @abstractmethod
    def interpolated(self, potentials: Array, finer: Self) -> Array:
        """Smooth potentials on the next finer level, in units of its variance."""

    @abstractmethod
    def step_errors(self, lengths: Array, stiffness: float) -> Array:
        """By how much the kernel may mistake the cost of one step of these lengths, in units of the variance."""

    @abstractmethod
    def first_steps(self, stiffness: float) -> int:
        """The steps to march in while nothing is known of how far the mass moves."""

    @abstractmethod
    def with_pool(self, pool: ThreadPool) -> Self: ...


@dataclass(frozen=True, eq=False)
class Measure:
    """A stack of masses."""

    grid: Geometry
    masses: Array

    @cached_property
    def spans(self) -> Spans:
        return self.grid.spans(self.masses)

    @cached_property
    def totals(self) -> Array:
        return self.grid.sums(self.masses)

    @cached_property
    def logs(self) -> Array:
        """Of the densities; VOID where there is no mass."""
        logs = np.full(self.masses.shape, VOID)
        self.grid.by_rows(lambda out, masses: np.log(masses, out=out, where=masses > 0), logs, self.masses)
        if self.grid.log_areas is not None:
            logs -= self.grid.log_areas
        return logs

    def reweighted(self, masses: Array) -> "Measure":
        """Other masses with the same support."""
        other = Measure(self.grid, masses)
        vars(other)["spans"] = self.spans
        return other

    def of(self, fields: Indices) -> "Measure":
        """Some of the fields, with what has been worked out for them."""
        part, known, count = Measure(self.grid, self.masses[fields]), vars(self), len(self.masses)
        vars(part).update({name: known[name][fields] for name in ("totals", "logs") if name in known})
        if "spans" in known:
            vars(part)["spans"] = [span.reshape(count, -1)[fields].reshape(-1, 2) for span in self.spans]
        return part

    def spans_for(self, fields: int) -> Spans:
        """For a stack of so many fields, where this measure has a single one."""
        return [np.tile(span, (fields // len(self.masses), 1)) for span in self.spans]

    def over(self, exponents: Array) -> Array:
        """log(densities / exp(`exponents`)), in their place."""
        self.grid.by_rows(_subtract_from, exponents, self.logs)
        return exponents


def _subtract_from(exponents: Array, logs: Array) -> None:
    np.subtract(logs, np.maximum(exponents, 1e-9 * VOID, out=exponents), out=exponents)
