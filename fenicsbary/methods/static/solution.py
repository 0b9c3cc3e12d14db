"""The end of a static solve, in the inputs' units."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.protocols import Errors, Plan, Record, Restart, Status
from fenicsbary.methods.static.paths import StraightPaths


class Answer(NamedTuple):
    """What a solve finds, for inputs of unit mass."""

    status: Status
    history: tuple[Record, ...]
    seconds: float
    errors: Errors
    costs: Array  # W²/2 of each input
    barycenter: Array | None  # the masses in this rank's run of pixels
    paths: StraightPaths
    last: Restart | None = None  # from which it can carry on


@dataclass(frozen=True, eq=False)
class StaticSolution:
    plan: Plan
    answer: Answer
    masses: Array  # of the inputs
    axes: tuple[int, ...]  # of the box, along which it has more than one pixel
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
        return None if self.answer.barycenter is None else self._densities[0] * self.answer.barycenter[:, None]

    @property
    def times(self) -> Array:
        return np.empty(0)

    def costs(self) -> Array:
        return self.masses * self.answer.costs

    def density(self, t: float) -> Array:
        data = self.plan.data
        if t <= 0 or t >= 1:
            end = data.target if self.barycenter is None else self.barycenter
            return np.array(np.broadcast_to(data.initial if t <= 0 else end, data.initial.shape))  # type: ignore[arg-type]
        masses = self.answer.paths.between(t, False)[:, 0, :, None]
        return masses * (self.masses / data.points.integrate(masses))[:, None, None]

    def momentum(self, t: float) -> Array:
        return self._vectors(self.answer.paths.between(t, True)[:, 1:], self._densities[:, None])

    def potential(self, t: float) -> Array:
        """At t = 0 and 1. Between them it follows from the straight lines, and nothing asks for it."""
        if t not in (0, 1):
            raise ValueError(f"a static solution has no potential at t = {t}")
        return self.answer.paths.potential(t == 1)[..., None]

    def velocity(self, t: float) -> Array:
        found = self.answer.paths.between(t, True)
        return self._vectors(found[:, 1:], 1 / np.maximum(found[:, 0], 1e-300))

    @property
    def _densities(self) -> Array:
        """Of each input's mass in one pixel."""
        box = self.plan.data.points.domain.box
        assert box
        return np.asarray(self.masses * box.cell_count / np.prod(box.lengths))

    def _vectors(self, components: Array, factor: Array) -> Array:
        vectors = np.zeros((len(components), components.shape[2], 1, 3))
        for k, axis in enumerate(self.axes):
            np.multiply(components[:, k], factor, out=vectors[:, :, 0, axis])
        return vectors
