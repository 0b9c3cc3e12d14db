"""The end of a solve: u⁺ and ϱ⁺ at the Gauss points, and their values at any time."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.methods.protocols import Errors, Plan, Record, Status
from fenicsbary.methods.spacetime.descent import Sums
from fenicsbary.methods.spacetime.energy import costs
from fenicsbary.methods.spacetime.state import State, as_rows


@dataclass(frozen=True, eq=False)
class SpacetimeSolution:
    plan: Plan
    state: State
    status: Status
    history: tuple[Record, ...]
    sums: Sums
    objective: float
    residuals: tuple[float, float]
    errors: Errors
    cure: Callable[[], str]
    seconds: float
    mode_filter: Callable[[Array], Array]

    has_potential_in_vacuum = False

    @property
    def times(self) -> Array:
        return self.state.spacetime.time.points

    @property
    def distance(self) -> float | None:
        return (2 * (self.sums.transport + self.sums.reaction)) ** 0.5 if self.plan.model.is_distance else None

    @cached_property
    def barycenter(self) -> Array | None:
        """(cell, point)."""
        return None if self.plan.model.is_distance else self.mode_filter(self.state.varrho)

    def density(self, t: float) -> Array:
        """(species, cell, point). Collective."""
        data, time = self.plan.data, self.state.spacetime.time
        if t <= 0 or t >= 1:
            end = data.target if self.barycenter is None else self.barycenter
            return np.broadcast_to(data.initial if t <= 0 else end, data.initial.shape).copy()  # type: ignore[arg-type]
        if t in time.points:
            return self._at_index(int(np.searchsorted(time.points, t)))
        return np.stack([self.mode_filter(rho) for rho in self._between(t)])

    def _between(self, t: float) -> Array:
        """ρ (species, cell, point) between two Gauss times.

        The polynomial in time would oscillate where a front passes, so it is clipped to `_bounds`. The mass that this
        removes or adds is restored in proportion to the slack that is left within those bounds.
        """
        data, time = self.plan.data, self.state.spacetime.time
        after = int(np.searchsorted(time.points, t))
        low, high = self._bounds(after, t)
        polynomial = self._combine(time.from_points(t)[0], 0)
        clipped = np.clip(polynomial, low, high)
        missing = data.points.integrate(polynomial - clipped)[:, None, None]
        slack = np.where(missing > 0, high - clipped, clipped - low)
        available = data.points.integrate(slack)[:, None, None]
        # Where a density's total mass peaks in time there is too little slack, so it is rescaled instead.
        slack = np.where(np.abs(missing) <= available, slack, clipped)
        return np.maximum(
            clipped + missing * slack / np.maximum(data.points.integrate(slack), 1e-300)[:, None, None], 0
        )

    def snapshot(self, t: float) -> tuple[Array, Array]:
        weights = self.state.spacetime.time.from_points(t)[0]
        components = (self._combine(weights, 1 + axis) for axis in range(self.plan.data.points.domain.dimension))
        return self.density(t), self._in_space(components)

    def potential(self, t: float) -> Array:
        return self.state.spacetime.space.values(self._nodal_potential(t))

    def velocity(self, t: float) -> Array:
        """V₁/ρ ∇φ."""
        gradient = self.state.spacetime.space.gradient(self._nodal_potential(t))
        if any(species.mobility for species in self.plan.model.species):
            rho = self.density(t)
            rho = np.maximum(rho, 1e-9 * rho.max(initial=1e-100))
            for species, slope, values in zip(self.plan.model.species, gradient, rho, strict=True):
                if species.mobility:
                    slope *= (np.nan_to_num(species.mobility.evaluate(rho=values)).clip(0) / values)[..., None]
        return self._in_space(np.moveaxis(gradient, -1, 0))

    def costs(self) -> Array:
        return costs(self.plan.model, self.plan.data, self.state)

    def pieces(self, index: int) -> None:
        return None

    def _in_space(self, components: Iterable[Array]) -> Array:
        """From the frame of the Gauss points to (..., 3)."""
        vectors, parts = np.zeros((*self.plan.data.initial.shape, 3)), list(components)
        for axis in range(3):
            if not self.plan.data.points.domain.box:
                vectors[..., axis] = sum(values * along for values, along in zip(parts, self._frame[axis]))
            elif axis < len(parts):
                vectors[..., axis] = parts[axis]
        return vectors

    @cached_property
    def _frame(self) -> Array:
        """(3, axis, cell, point)."""
        return np.ascontiguousarray(self.plan.data.points.frame().transpose(2, 3, 0, 1))

    def _nodal_potential(self, t: float) -> Array:
        """(species, dof)."""
        spacetime = self.state.spacetime
        weights = spacetime.time.from_nodes(t)[0] @ spacetime.to_nodal
        # At a Gauss time it is one dof, and the other weights are round-off.
        used, rows = np.flatnonzero(abs(weights) > 1e-12), as_rows(self.state.phi)
        return np.array([rows.take(columns[used], axis=1) @ weights[used] for columns in spacetime.columns])

    def _bounds(self, after: int, t: float) -> tuple[Array, Array]:
        """The least and greatest ρ allowed at t, which lies just before the Gauss time of index `after`.

        They are the values at the two neighbouring times. The range widens where linear extrapolation from both sides
        leaves it, as it does when a peak passes.
        """
        times = np.concatenate([[0], self.state.spacetime.time.points, [1]])
        values, trends = [self._at_index(after - 1), self._at_index(after)], []
        for value, near, far in zip(values, (after, after + 1), (after - 1, after + 2)):
            inside = 0 <= far < len(times)
            slope = (value - self._at_index(far - 1)) / (times[near] - times[far]) if inside else 0
            trends.append(value + slope * (t - times[near]))
        low, high = np.minimum(*values), np.maximum(*values)
        return np.minimum(low, np.maximum(np.maximum(*trends), 0)), np.maximum(high, np.minimum(*trends))

    def _at_index(self, index: int) -> Array:
        """ρ at a Gauss time, or at the end before the first or after the last."""
        data, count = self.plan.data, self.state.spacetime.time.point_count
        if 0 <= index < count:
            pack, lane = divmod(index, WIDTH)
            return np.array(self.state.flow.transport[:, :, pack, 0, :, lane].swapaxes(0, 1), np.float64, order="C")
        end = np.broadcast_to(self.state.varrho, data.initial.shape) if data.target is None else data.target
        return (data.initial if index < 0 else end).copy()

    def _combine(self, weights: Array, field: int) -> Array:
        """(species, cell, point): ρ (field 0) or a component of m, summed over the Gauss times with `weights`."""
        packed, transport = self.state.spacetime.pack(weights), self.state.flow.transport
        total = np.zeros(self.plan.data.initial.shape)
        for pack, lanes in enumerate(packed):
            if lanes.any():
                total += (transport[:, :, pack, field] @ lanes.astype(transport.dtype)).swapaxes(0, 1)
        return total
