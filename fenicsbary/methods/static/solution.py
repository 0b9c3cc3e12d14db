"""The end of a static solve, in the inputs' units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.protocols import Errors, Plan, Record, Restart, Status
from fenicsbary.methods.static.hierarchy import Paths
from fenicsbary.problem.pieces import Pieces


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
    pieces: Callable[[int], Pieces | None] | None = None  # as `Solution.pieces`, after a solve on the samples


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

    @cached_property
    def barycenter(self) -> Array | None:
        masses = self.answer.barycenter
        return None if masses is None else masses.reshape(self._weights.shape) * self.units[0] / self._weights

    @property
    def times(self) -> Array:
        return self.answer.paths.times

    def costs(self) -> Array:
        return self.units * self.answer.costs

    def pieces(self, index: int) -> Pieces | None:
        return self.answer.pieces(index) if self.answer.pieces else None

    def density(self, t: float) -> Array:
        return self._density(self._between(t, False)) if 0 < t < 1 else np.array(self._end(t))

    def snapshot(self, t: float) -> tuple[Array, Array]:
        found = self._between(t, True)
        return self._density(found) if 0 < t < 1 else self._end(t), self._vectors(found[:, 1:])

    def potential(self, t: float) -> Array:
        """At t = 0 and 1. Nothing asks for it between them."""
        if t not in (0, 1):
            raise ValueError(f"a static solution has no potential at t = {t}")
        return self.answer.paths.potential(t == 1).reshape(len(self.units), *self._weights.shape)

    def velocity(self, t: float) -> Array:
        found = self.answer.paths.between(t, True)
        for masses, *momenta in found:
            np.maximum(masses, 1e-300, out=masses)
            for momentum in momenta:
                momentum /= masses
        return self._vectors(found[:, 1:])

    @property
    def _weights(self) -> Array:
        return self.plan.data.points.weights

    def _end(self, t: float) -> Array:
        data = self.plan.data
        end = data.target if self.barycenter is None else self.barycenter
        return np.broadcast_to(data.initial if t <= 0 else end, data.initial.shape)  # type: ignore[arg-type]

    def _between(self, t: float, with_momentum: bool) -> Array:
        """`Paths.between` as densities. All works in place, since a large volume's snapshot has gigabytes."""
        found = self.answer.paths.between(t, with_momentum)
        weights = self._weights.reshape(-1)
        if weights.size and weights.strides == (0,):  # Pixels share one weight, which spares a pass.
            found *= self.units[:, None, None] / weights[0]
        else:
            found *= self.units[:, None, None] / weights
        return found

    def _density(self, found: Array) -> Array:
        density = found[:, 0].reshape(len(found), *self._weights.shape)
        if not self.plan.model.reactions:
            density *= (self.units / self.plan.data.points.integrate(density))[:, None, None]
        return density

    def _vectors(self, components: Array) -> Array:
        """(field, cell, point, 3) from (field, axis, point)."""
        vectors = components.swapaxes(1, 2)
        if self.axes != (0, 1, 2):
            vectors = np.zeros((*vectors.shape[:2], 3))
            for k, axis in enumerate(self.axes):
                vectors[..., axis] = components[:, k]
        return vectors.reshape(len(components), *self._weights.shape, 3)
