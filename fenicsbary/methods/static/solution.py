"""The end of a static solve, in the inputs' units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.protocols import Errors, Plan, Record, Restart, Status
from fenicsbary.methods.static.hierarchy import Paths


class Answer(NamedTuple):
    """What a solve finds, with the masses that `Transport` has."""

    status: Status
    history: tuple[Record, ...]
    seconds: float
    errors: Errors
    costs: Array  # half of each input's squared distance
    barycenter: Array | None  # the masses at this rank's Gauss points
    paths: Paths
    last: Restart | None = None  # from which it can carry on


@dataclass(frozen=True, eq=False)
class StaticSolution:
    plan: Plan
    answer: Answer
    units: Array  # (species,): the masses that the answer counts as 1
    axes: tuple[int, ...]  # along which mass can move
    cure: Callable[[], str]

    has_potential_in_vacuum = True

    @property
    def status(self) -> Status:
        return self.answer.status

    @property
    def history(self) -> tuple[Record, ...]:
        return self.answer.history

    @property
    def seconds(self) -> float:
        return self.answer.seconds

    @property
    def errors(self) -> Errors:
        return self.answer.errors

    @property
    def objective(self) -> float:
        return self.history[-1].objective if self.history else float(self.plan.model.weights @ self.costs())

    @property
    def distance(self) -> float | None:
        return (2 * self.objective) ** 0.5 if self.plan.model.is_distance else None

    @property
    def residuals(self) -> tuple[float, float]:
        last = self.history[-1] if self.history else None
        return (last.constraint_residual, last.optimality_residual) if last else (np.nan, np.nan)

    @property
    def barycenter(self) -> Array | None:
        return None if self.answer.barycenter is None else self._densities(self.answer.barycenter[None])[0]

    @property
    def times(self) -> Array:
        return self.answer.paths.times

    def costs(self) -> Array:
        return self.units * self.answer.costs

    def density(self, t: float) -> Array:
        data = self.plan.data
        if t <= 0 or t >= 1:
            end = data.target if self.barycenter is None else self.barycenter
            return np.array(np.broadcast_to(data.initial if t <= 0 else end, data.initial.shape))  # type: ignore[arg-type]
        found = self._densities(self.answer.paths.between(t, False)[:, 0])
        if not self.plan.model.reactions:
            found *= (self.units / data.points.integrate(found))[:, None, None]
        return found

    def momentum(self, t: float) -> Array:
        return self._vectors(self.answer.paths.between(t, True)[:, 1:], self.units[:, None] / self._weights.ravel())

    def potential(self, t: float) -> Array:
        """At t = 0 and 1. Nothing asks for it between them."""
        if t not in (0, 1):
            raise ValueError(f"a static solution has no potential at t = {t}")
        return self.answer.paths.potential(t == 1).reshape(len(self.units), *self._weights.shape)

    def velocity(self, t: float) -> Array:
        found = self.answer.paths.between(t, True)
        return self._vectors(found[:, 1:], 1 / np.maximum(found[:, 0], 1e-300))

    @property
    def _weights(self) -> Array:
        return self.plan.data.points.weights

    def _densities(self, masses: Array) -> Array:
        """(field, cell, point) from (field, point)."""
        return masses.reshape(len(masses), *self._weights.shape) * self.units[: len(masses), None, None] / self._weights

    def _vectors(self, components: Array, factor: Array) -> Array:
        vectors = np.zeros((len(components), components.shape[2], 3))
        for k, axis in enumerate(self.axes):
            np.multiply(components[:, k], factor, out=vectors[..., axis])
        return vectors.reshape(len(components), *self._weights.shape, 3)
