"""The problem on one level where mass may grow: maximise Σ wᵢ (⟨νᵢ, ψᵢ(1)⟩ − ⟨μᵢ, ψᵢ(0)⟩ + (|νᵢ| − |μᵢ|)/2).

ψ = φ/ε follows `march.py`, and the masses |·| make up for the halves in its Λ±. The march blows up unless ψ(1) < Λ₋/T,
so the unknowns are the unbounded f with ψ(1) = (Λ₋/T)(1 − e), where e = exp(−fT/Λ₋). Mass at t = 1 times e is the part
of it that came by transport. A barycenter has Σ wᵢψᵢ(1) = 0, which is Σ wᵢeᵢ = 1. Methods are collective.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fenicsbary.arrays import Array, Indices, Singles
from fenicsbary.kernels.pixels.softmax import VOID
from fenicsbary.kernels.pointwise import exp, log
from fenicsbary.methods.static.debias import Balance, first_scaling, next_scaling
from fenicsbary.methods.static.dual import Dual, Numbers, Plans, Point, Side
from fenicsbary.methods.static.geometry import Measure, Spans
from fenicsbary.methods.static.march import masses_of
from fenicsbary.methods.static.slabs import aligned

# Where nearly all mass grows from nothing, the mismatch is taken relative to this share of the masses.
_LEAST_MOVED = 0.25
# Where this little of the barycenter arrives from an input, as a logarithm, the rest grows from nothing.
_FROM_NOTHING = -4.0


def typical_scalings(inputs: Measure, targets: Measure | None, weights: Array) -> Array:
    """`March.typical`. A barycenter's density is guessed to be that of pure growth."""
    grid = inputs.grid
    start, end = (
        (grid.dots(m.masses, m.logs) / m.totals - grid.log_kernel_sum) / 2 for m in (inputs, targets or inputs)
    )
    return np.array([start, end if targets else np.full(len(end), np.log(weights @ np.exp(end)))])


@dataclass(frozen=True, eq=False)
class GrowthDual(Dual):
    def of(self, fields: Indices, is_batch: bool = True) -> Self:
        part = super().of(fields, is_batch)
        if "_levelled" in vars(self):  # It was made in the place of the scalings.
            vars(part)["_levelled"] = [a for a, _ in part._scalings]
        return part

    def evaluate(self, potentials: Array, b: Array | None = None) -> Point:
        grid, spans = self.grid, self.targets.spans if self.targets else None
        e, logs, values = self._arrivals(potentials, self._end_scaling if b is None else b, spans)
        moved = masses_of(grid, logs)
        ends = self.targets.masses if self.targets else self.mean(moved)
        totals = self.targets.totals if self.targets else grid.sums(ends)
        wanted, least = np.multiply(e, ends, out=e), 0.0
        matched = grid.sums(wanted)
        if self.targets:
            values += self._bound * (totals - matched) + totals / 2
            least = _LEAST_MOVED * self.weigh(np.sqrt(totals * self.inputs.totals))
        slope, mismatch = self._slope(wanted, moved)
        return Point(potentials, self.weigh(values), ends, slope, mismatch / (self.weigh(matched) + least))

    def preconditioner(self, point: Point) -> Callable[[Singles], Singles]:
        steps, shift = self.march.steps, 2 / self._bound

        def fill(moved: Array, gains: Array, f: Array, ends: Array, slope: Singles) -> None:
            """The mean of what is moved and what should be, and how much u changes with f."""
            e = self._share(f)
            np.maximum(e * ends - slope / 2, 0, out=moved)
            np.add(np.maximum(e / (1 - (1 - e) / steps), 0.1), shift, out=gains)

        moved, gains = np.empty(point.slope.shape), np.empty(point.slope.shape)
        self.grid.by_rows(fill, moved, gains, point.potentials, point.ends, point.slope)
        return self.grid.preconditioner(moved, steps, shift, gains)

    def value(self, state: Point | Balance) -> Numbers:
        if isinstance(state, Point) and not self.targets:
            return state.value + float(self.grid.sums(state.ends)[0]) / 2
        return state.value

    def at_rest(self) -> Point:
        """Each input grows evenly to the mass that pure growth would give."""
        roots = np.sqrt(self.inputs.totals)
        e = roots / (np.sqrt(self.targets.totals) if self.targets else self.weights @ roots)
        return self.evaluate(
            np.broadcast_to(self.grid.per_field(-self._bound * np.log(e)), self.inputs.masses.shape) + 0
        )

    def start(self, smooth: Array) -> Point:
        return self._tamed(smooth * (self._bound / self.march.stiffness), self._end_scaling)

    def smooth(self, point: Point) -> Array:
        """−Λ log e. A distance takes it from the march the other way, which is right in its targets' tails too."""
        f, march = point.potentials, self.march
        if targets := self.targets:
            start = self.plans(point).start
            back = march.reversed().back(start.potentials, start.scaling)[0] - march.blur(self._end_scaling)
            e = 1 - march.steps * (1 - exp(np.minimum(back / (march.stiffness + 0.5), 20)))
            # That march is too rough to tell a small e from 0.
            is_kept = (targets.logs > self.faint_log(targets)) & (self._share(f) < 0.05)
            f = np.where(is_kept, f, -self._bound * log(np.maximum(e, 0.01)))
        return f * (march.stiffness / self._bound)

    def from_phi(self, phi: Array) -> Array:
        return -self.march.stiffness * np.log(np.maximum(1 - self.march.alpha / 2 * phi, 1e-6))

    def first_balance(self, point: Point) -> Balance:
        b, barycenter = first_scaling(self.grid, point.ends)
        f = point.potentials if self.march.steps == 1 else self._tamed(point.potentials, b, point).potentials
        return Balance(f, b, barycenter, point.mismatch)

    def debias(self, old: Balance) -> Balance:
        grid, barycenter, steps = self.grid, old.barycenter, self.march.steps
        e, moved, values = self._arrivals(old.potentials, old.scaling, barycenter.spans_for(len(self.weights)))
        blurred = self.march.blur(old.scaling, barycenter.spans)
        b, logs = np.empty_like(blurred), np.empty_like(blurred)

        def update(moved: Array, e: Array, f: Array, blurred: Array, old_b: Array, b: Array, logs: Array) -> None:
            """A Newton step at each point, towards the same mass arriving from every input. It leaves f in `moved`."""
            mean = log(self.mean_of_rows(exp(moved.copy())))
            excess = np.maximum(moved + f / self._bound - mean, _FROM_NOTHING)
            # The change of f that raises the logarithm of what arrives by 1.
            response = 1 / (np.maximum(e / (1 - (1 - e) / steps), 1) + 1 / self._bound)
            e *= response
            shift = self.mean_of_rows(e * excess) / self.mean_of_rows(e)
            logs[:] = np.where(old_b > VOID / 4, mean + shift, VOID)
            b[:] = next_scaling(old, old_b, blurred, logs)
            moved[:] = f + response * (shift - excess) * (old_b > VOID / 4)
            moved -= self._excess(moved)

        _ = old.floor  # It is collective, and `update` runs on threads.
        grid.by_rows(update, moved, e, old.potentials, blurred, old.scaling, b, logs)
        # The barycenter's plan to itself stands for its mass, which makes the value stationary in b.
        value = self.weigh(values) + grid.sums(masses_of(grid, old.scaling + blurred))[0] / 2
        return self._next_balance(old, moved, b, logs, value)

    def plans(self, state: Point | Balance) -> Plans:
        grid, end = self.grid, state.barycenter if isinstance(state, Balance) else self.targets
        assert end
        u, b = self.exponents(state)
        source = self.march.back(u, b, self.inputs.spans)[0]
        costs = self._start(source) + end.totals / 2
        costs += self._bound * (end.totals - grid.dots(end.masses, self._share(state.potentials)))
        start = Side(self.inputs.masses, self._levelled[0], source)
        return Plans(self.march, start, Side(end.masses, b, u), self.march.unit * costs)

    def exponents(self, state: Point | Balance) -> tuple[Array, Array]:
        b = state.scaling if isinstance(state, Balance) else self._end_scaling
        return self._end(state.potentials, b)[0], b

    def source(self, seen: Array) -> Array:
        self._start(seen)
        return seen

    def _tamed(self, f: Array, b: Array, before: Point | None = None) -> Point:
        """Near its bound, a potential that suited another grid or scaling can blow the march up. Then it is lowered."""
        if self.targets:
            return self._best_lowered(f, b)
        most = 10 * self.grid.sums(before.ends)[0] if before else 10 * self.weigh(self.inputs.totals)
        for least_e in (1e-30, 0.02, 0.1, 0.3, 1.0):
            point = self._lowered(f, b, np.full(len(f), least_e))
            if point.mismatch < 10 and self.grid.sums(point.ends)[0] < most:
                break
        return point

    def _best_lowered(self, f: Array, b: Array) -> Point:
        """A distance's value is a lower bound on its cost, so a poor start is lowered for as long as that rises."""
        best, is_done = np.ones(len(f)), np.zeros(len(f), bool)
        top, mismatch = np.full(len(f), -np.inf), np.full(len(f), np.inf)
        for least_e in (1e-30, 0.005, 0.02, 0.1, 0.3, 1.0):
            point = self._lowered(f, b, tried := np.where(is_done, best, least_e))
            rises = ~is_done & (point.value >= top)
            best = np.where(rises, least_e, best)
            top, mismatch = np.where(rises, point.value, top), np.where(rises, point.mismatch, mismatch)
            if np.all(is_done := is_done | (mismatch < np.where(rises, 0.3, 10))):
                break
        return point if np.array_equal(tried, best) else self._lowered(f, b, best)

    def _lowered(self, f: Array, b: Array, least_e: Array) -> Point:
        lowered = np.minimum(f, self.grid.per_field(-self._bound * np.log(least_e)))
        return self.evaluate(self.moved(lowered, np.zeros((1, *f.shape[1:]), np.float32)), b)

    def _arrivals(self, f: Array, b: Array, spans: Spans | None) -> tuple[Array, Array, Array]:
        """e; the logarithm of the density that arrives, times e; and for each input −⟨μ, ψ(0)⟩ − |μ|/2."""
        u, e, gain = self._end(f, b)
        source, gains = self.march.back(u, b, self.inputs.spans)
        values = self._start(source)
        logs = self.march.forth(source, gains, spans)
        self.grid.by_rows(np.add, logs, gain, logs)
        return e, logs, values

    def _end(self, f: Array, b: Array) -> tuple[Array, Array, Array]:
        """Half a step of growth at t = 1: u, e, and what the adjoint adds there."""
        steps, below = self.march.steps, self.march.stiffness - 0.5

        def grow(u: Array, e: Array, gain: Array, f: Array, b: Array) -> None:
            e[:] = self._share(f)
            own = f if steps == 1 else -below * log(1 - (1 - e) / steps)
            np.add(own, b, out=u)
            np.add(u, (own - steps * f) / below, out=gain)

        self.grid.by_rows(grow, *(found := (aligned(f.shape), np.empty(f.shape), np.empty(f.shape))), f, b)
        return found

    def _start(self, seen: Array) -> Array:
        """Half a step of growth at t = 0. `seen` becomes the adjoint's source. Gives −⟨μ, ψ(0)⟩ − |μ|/2."""
        above, inputs, sums = self.march.stiffness + 0.5, self.inputs, np.empty((*seen.shape[:2], 1))

        def grow(seen: Array, a: Array, logs: Array, masses: Array, sums: Array) -> None:
            is_lit = masses > 0
            growth = (seen - logs + a) / above * is_lit
            seen[:] = np.where(is_lit, a + growth * (1 - above), VOID)
            (masses * (exp(growth) - 1)).reshape(*sums.shape[:2], -1).sum(axis=2, keepdims=True, out=sums)

        self.grid.by_rows(grow, seen, self._levelled[0], inputs.logs, inputs.masses, sums)
        return -above * self.grid.total(sums[..., 0]) - inputs.totals / 2

    def _share(self, f: Array) -> Array:
        """e."""
        return exp(f * (-1 / self._bound))

    def _excess(self, potentials: Array) -> Array:
        return -self._bound * log(self.mean_of_rows(self._share(potentials)))

    @property
    def _bound(self) -> float:
        """Of ψ(1)."""
        return (self.march.stiffness - 0.5) / self.march.steps

    @cached_property
    def _levelled(self) -> list[Array]:
        """The ends' scalings, without the mean of their errors: here the value is of first order in them."""
        found = []
        for end, (a, halves) in zip((self.inputs, self.targets), self._scalings):
            assert end
            mean = (self.grid.dots(end.masses, end.logs - a) - halves) / end.totals
            found.append(np.add(a, self.grid.per_field(mean), out=a))
        return found

    @cached_property
    def _end_scaling(self) -> Array:
        """A barycenter's is not known until it is debiased, and is taken to be constant."""
        if self.targets:
            return self._levelled[1]
        return np.broadcast_to(self.march.typical_at(1)[:1], (1, *self.grid.local_shape))
