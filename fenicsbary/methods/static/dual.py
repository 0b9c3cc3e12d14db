"""The problem on one level: maximise Σ wᵢ (⟨νᵢ, uᵢ⟩ − ⟨μᵢ, soft(uᵢ)⟩) over the exponents uᵢ at t = 1.

Here soft is the whole march. A distance has its targets νᵢ. A barycenter has Σ wᵢuᵢ = 0 instead, and the first term
drops out; while it is debiased, that sum is its scaling. Values are in units of ε. Methods are collective.

In a batch the fields are separate distances. Nothing is summed over them, so each rounds as it would alone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Array, Indices, Singles
from fenicsbary.kernels.pixels.softmax import VOID
from fenicsbary.methods.static.debias import FAINT, Balance, faint_log, first_scaling, next_scaling, scaling
from fenicsbary.methods.static.geometry import Geometry, Measure
from fenicsbary.methods.static.march import March, masses_of
from fenicsbary.methods.static.slabs import aligned

Numbers = Any  # a float; in a batch, an array with one for each field


class Point(NamedTuple):
    potentials: Array
    value: Numbers
    ends: Array  # the targets, or the weighted mean (1, ...) of the pushed inputs
    slope: Singles  # `ends` less the pushed inputs: the gradient, in the inner product of the weights
    mismatch: Numbers  # its weighted L1 norm, relative to the mass


class Side(NamedTuple):
    """One end of the transport. A barycenter's has a single field of `masses` and `scaling`."""

    masses: Array
    scaling: Array
    potentials: Array  # the plan is exp(the two sides' potentials) times the kernel


class Plans(NamedTuple):
    """The end of a solve on one level."""

    march: March
    start: Side
    end: Side
    costs: Array  # of each input, in the problem's own units


@dataclass(frozen=True, eq=False)
class Dual:
    """Of transport without growth, between unit masses."""

    march: March
    inputs: Measure
    targets: Measure | None
    weights: Array  # they sum to 1, but in a batch each is 1
    total: float  # the objective over the weighted mean of the inputs' costs
    is_batch: bool = False

    @property
    def grid(self) -> Geometry:
        return self.inputs.grid

    def in_steps(self, steps: int) -> Self:
        return self if steps == self.march.steps else replace(self, march=replace(self.march, steps=steps))

    def of(self, fields: Indices, is_batch: bool = True) -> Self:
        """Some distances of a batch, with what has been worked out for them."""
        assert self.targets
        march = self.march if self.march.typical is None else replace(self.march, typical=self.march.typical[:, fields])
        part = type(self)(march, self.inputs.of(fields), self.targets.of(fields), self.weights[fields], 1.0, is_batch)
        if "_scalings" in vars(self):
            vars(part)["_scalings"] = [(a[fields], halves[fields]) for a, halves in self._scalings]
        if "_offsets" in vars(self):
            vars(part)["_offsets"] = self._offsets[fields]
        return part

    def release(self) -> None:
        """Free the memory that evaluations use."""
        vars(self).pop("_push", None)

    # The ascent.

    def evaluate(self, potentials: Array) -> Point:
        values, pushed = self._push(potentials)
        if self.targets:
            ends = self.targets.masses
            values -= self.grid.dots(ends, potentials)
        else:
            ends = self.mean(pushed)
        return Point(potentials, -self.weigh(values), ends, *self._slope(ends, pushed))

    def moved(self, potentials: Array, step: Singles) -> Array:
        """Their sum, kept on the constraint, from which single precision would drift."""

        def add(new: Array, old: Array, step: Singles) -> None:
            np.add(old, step, out=new)
            if not self.targets:
                new -= self._excess(new)

        self.grid.by_rows(add, new := aligned(potentials.shape), potentials, step)
        return new

    def preconditioner(self, point: Point) -> Callable[[Singles], Singles]:
        return self.grid.preconditioner(point.ends, self.march.steps, 0.0, None)

    def value(self, state: Point | Balance) -> Numbers:
        """The Sinkhorn divergence."""
        if isinstance(state, Point) and not self.targets:  # Still blurred, as if it were as smooth as the inputs.
            return state.value + self.grid.log_kernel_sum
        return state.value + self.weigh(self._offsets)

    def objective(self, state: Point | Balance) -> float:
        return max(self.total * self.march.unit * self.value(state), 0.0)

    # From one level to the next.

    def at_rest(self) -> Point:
        return self.start(np.zeros(self.inputs.masses.shape))

    def start(self, smooth: Array) -> Point:
        """From potentials that have no part of the regularisation in them, in units of the variance."""
        u = smooth / self.march.steps
        return self.evaluate(u + self._scalings[1][0] if self.targets else u - self.mean(u))

    def smooth(self, point: Point) -> Array:
        """The inverse of `start`, which fills in the targets' vacuum."""
        march, u = self.march, point.potentials
        if self.targets:
            u = march.blur(self._scalings[1][0]) - march.blur(self.inputs.over(march.blur(u, self.inputs.spans)))
        return march.steps * u

    def from_phi(self, phi: Array) -> Array:
        """What `start` takes, from φ(1)."""
        return phi / self.grid.variance

    # The debiasing of a barycenter.

    def first_balance(self, point: Point) -> Balance:
        b, barycenter = first_scaling(self.grid, point.ends)
        return Balance(point.potentials + b, b, barycenter, point.mismatch)

    def debias(self, old: Balance) -> Balance:
        """One Sinkhorn step, which keeps the barycenter's support."""
        grid, march, inputs, barycenter = self.grid, self.march, self.inputs, old.barycenter
        seen, gains = march.back(old.potentials, None, inputs.spans)
        value = -self.dot(inputs.masses, seen)
        seen = march.forth(inputs.over(seen), gains, barycenter.spans_for(len(seen)))
        blurred = march.blur(old.scaling, barycenter.spans)
        b, logs = np.empty_like(blurred), np.empty_like(blurred)

        def update(seen: Array, blurred: Array, old_b: Array, b: Array, logs: Array) -> None:
            logs[:] = old_b + self.mean_of_rows(seen)
            b[:] = next_scaling(old, old_b, blurred, logs)
            seen[:] = np.where(old_b > VOID / 4, logs + (b - old_b) - seen, VOID)

        _ = old.floor  # It is collective, and `update` runs on threads.
        grid.by_rows(update, seen, blurred, old.scaling, b, logs)
        value += math.log(grid.sums(masses_of(grid, old.scaling + blurred))[0]) / 2
        return self._next_balance(old, seen, b, logs, value)

    # The end.

    def plans(self, state: Point | Balance) -> Plans:
        grid, inputs, u = self.grid, self.inputs, state.potentials
        if isinstance(state, Balance):
            end = Side(state.barycenter.masses / state.barycenter.totals[0], state.scaling, u)
        else:
            assert self.targets
            end = Side(self.targets.masses, self._scalings[1][0], u)
        seen = self.march.blur(u, inputs.spans)
        costs = grid.dots(end.masses, u) - grid.dots(inputs.masses, seen) + self._offsets
        return Plans(
            self.march, Side(inputs.masses, self._scalings[0][0], inputs.over(seen)), end, self.march.unit * costs
        )

    def exponents(self, state: Point | Balance) -> tuple[Array, Array | None]:
        """What the march starts from: u, and the scaling that is part of it."""
        return state.potentials, None

    def source(self, seen: Array) -> Array:
        """What the adjoint starts from, in place of the march's last soft maximum."""
        return self.inputs.over(seen)

    # Sums with the weights.

    def mean(self, stack: Array) -> Array:
        mean = np.empty((1, *stack.shape[1:]))
        self.grid.by_rows(lambda mean, stack: np.copyto(mean, self.mean_of_rows(stack)), mean, stack)
        return mean

    def dot(self, a: NDArray[np.floating], b: NDArray[np.floating]) -> Numbers:
        return self.weigh(self.grid.dots(a, b))

    def weigh(self, values: Array) -> Numbers:
        return values if self.is_batch else float((self.weights * values).sum())

    def faint_log(self, measure: Measure) -> Numbers:
        """`debias.faint_log`. In a batch each field has its own, shaped for a stack."""
        if not self.is_batch:
            return faint_log(measure)
        peaks = measure.masses.reshape(len(measure.masses), -1).max(axis=1)
        return self.grid.per_field(np.array([math.log(FAINT * peak) for peak in peaks]))

    def mean_of_rows(self, stack: Array) -> Array:
        return np.asarray((self.grid.per_field(self.weights) * stack).sum(axis=0))

    def _excess(self, potentials: Array) -> Array:
        """What to take off some rows of all the potentials, so that they meet the barycenter's constraint."""
        return self.mean_of_rows(potentials)

    def _slope(self, ends: Array, pushed: Array) -> tuple[Singles, Numbers]:
        """Their difference, and its weighted L1 norm. It overwrites `pushed`."""
        slope, norms = np.empty(pushed.shape, np.float32), np.empty((*pushed.shape[:2], 1))

        def subtract(pushed: Array, ends: Array, slope: Singles, norms: Array) -> None:
            slope[:] = np.subtract(ends, pushed, out=pushed)
            np.abs(pushed, out=pushed).reshape(*norms.shape[:2], -1).sum(axis=2, keepdims=True, out=norms)

        self.grid.by_rows(subtract, pushed, ends, slope, norms)
        return slope, self.weigh(self.grid.total(norms[..., 0]))

    def _next_balance(self, old: Balance, potentials: Array, b: Array, logs: Array, value: float) -> Balance:
        masses = masses_of(self.grid, np.where(b > VOID / 4, np.maximum(logs, -150), VOID))  # None may round to 0.
        change = self.grid.sums(np.abs(masses - old.barycenter.masses))[0] / old.barycenter.totals[0]
        return Balance(potentials, b, old.barycenter.reweighted(masses), old.mismatch, old.steps + 1, change, value)

    @cached_property
    def _push(self) -> Callable[[Array], tuple[Array, Array]]:
        """From u to ⟨μ, soft(u)⟩ and its gradient in u, which is μ pushed forward."""
        grid, march, inputs = self.grid, self.march, self.inputs

        def push(u: Array) -> tuple[Array, Array]:
            seen, gains = march.back(u, None, inputs.spans)
            values, logs = grid.dots(inputs.masses, seen), march.forth(inputs.over(seen), gains)
            logs += u
            return values, masses_of(grid, logs)

        return (march.steps == 1 and grid.pusher(inputs)) or push

    @cached_property
    def _scalings(self) -> list[tuple[Array, Array]]:
        """Of the inputs, and of the targets. A distance can be far less than they are, so it takes more steps."""
        if self.targets:
            return [scaling(self.march, self.inputs, 5), scaling(self.march, self.targets, 5)]
        return [scaling(self.march, self.inputs, 3)]

    @cached_property
    def _offsets(self) -> Array:
        """What turns each input's part of the dual into its Sinkhorn divergence."""
        halves = sum(half for _, half in self._scalings)
        return np.asarray(halves - self.grid.dots(ends.masses, ends.logs) if (ends := self.targets) else halves)
