"""When a stage ends. Its last step is not relaxed, so a rule says so one iteration ahead."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from fenicsbary.domain.points import GaussPoints
from fenicsbary.methods.protocols import Errors, Record
from fenicsbary.methods.spacetime.descent import Sums
from fenicsbary.methods.spacetime.steps import Steps
from fenicsbary.problem.model import Model

# Fewer iterations say too little of the trend.
FIRST_ESTIMATE = 16
# However coarse the grid, an iterate that is further off than this does not show what the grid can do.
_LOOSEST = 0.05


def record(iteration: int, sums: Sums, model: Model, steps: Steps, gain: float = 1.0) -> Record:
    """Both residuals are in the metric of `steps`, relative to the fluxes (m, s), which make up the objective."""
    # Where nothing needs to move, the densities give the scale.
    scale = sums.flux + 1e-8 * sums.square / (gain * steps.rho)
    objective = (sums.transport + sums.reaction + sums.running) * float(model.weights.mean())
    constraint, optimality = math.sqrt(abs(sums.violation) / scale), math.sqrt(sums.movement / scale) / gain
    return Record(iteration, objective, constraint, optimality, sums.change)


def residual(last: Record) -> float:
    return max(last.constraint_residual, last.optimality_residual)


class Standing(Protocol):
    """What a rule sees of a run."""

    @property
    def history(self) -> Sequence[Record]: ...

    @property
    def errors(self) -> Errors | None: ...

    @property
    def is_prox(self) -> bool: ...


class Rule(Protocol):
    @property
    def max_iterations(self) -> int: ...

    def progress(self, now: Standing) -> tuple[float, float]:
        """What is watched, and the value below which the stage ends."""

    def may_end_next(self, now: Standing) -> bool: ...

    def is_met(self, now: Standing) -> bool: ...


@dataclass(frozen=True)
class Tolerance:
    """On the residuals, or on the paper's L1 change of ϱ, which is small whenever the iteration is slow."""

    tolerance: float
    max_iterations: int
    by_change: bool = False

    def progress(self, now: Standing) -> tuple[float, float]:
        return self._error(now.history[-1]), self.tolerance

    def may_end_next(self, now: Standing) -> bool:
        """Running out of iterations is no end, since the run may be resumed."""
        if not self.tolerance:
            return len(now.history) + 1 >= self.max_iterations
        return bool(now.history) and self._error(now.history[-1]) < self.tolerance

    def is_met(self, now: Standing) -> bool:
        return len(now.history) > 1 and all(self._error(last) < self.tolerance for last in now.history[-2:])

    def _error(self, last: Record) -> float:
        return last.change if self.by_change else residual(last)


@dataclass(frozen=True)
class Accuracy:
    """On the estimate of the iteration's error. Iterating far below the grid's error would be waste."""

    accuracy: float
    max_iterations: int

    def progress(self, now: Standing) -> tuple[float, float]:
        errors = now.errors or Errors(1.0, 0.0, 0.0)
        return errors.iteration, max(self.accuracy / 3, min(math.hypot(errors.time, errors.space) / 4, _LOOSEST))

    def may_end_next(self, now: Standing) -> bool:
        error, goal = self.progress(now)
        # On a faceted surface ϱ can drift for ever in modes that cost nothing. The stated error keeps that drift.
        is_idle = now.errors is not None and residual(now.history[-1]) < self.accuracy / 300
        return error < goal or is_idle

    def is_met(self, now: Standing) -> bool:
        return now.is_prox and self.may_end_next(now)


def coarse_tolerance(model: Model, points: GaussPoints) -> float:
    """The residual that leaves about 1% in ϱ. Collective.

    The same residual leaves about twice the error on surfaces as on boxes. It leaves far less where entropy blurs over
    the spacing of the points, since the problem is then strongly convex on the grid's scale.
    """
    sharp, blurred = (3e-4, 1.2e-3) if points.domain.box else (1.2e-4, 6e-4)
    blur = math.sqrt(min(species.beta for species in model.species))
    return float(f"{sharp + (blurred - sharp) * min(blur / points.spacing, 1):.2g}") / 2
