"""The stopping rules: by a tolerance on the residuals, or by the estimated error of the iteration.

PDHG is over-relaxed, and an over-relaxed density can be negative. So the last iteration of a stage is a plain one, and
a rule answers two questions: whether the next iteration may be the last (`may_end_next`), which makes the driver take
it without relaxation, and whether the stage is over after it (`is_met`).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from fenicsbary.domain.points import GaussPoints
from fenicsbary.methods.protocols import Errors, Record
from fenicsbary.methods.spacetime.descent import Sums
from fenicsbary.methods.spacetime.steps import Steps
from fenicsbary.problem.model import Model

# Errors are first estimated at this iteration. Earlier ones say too little of the rate of convergence.
FIRST_ESTIMATE = 16
# However large the grid's error is, the iteration goes on until its own error is below this.
_LOOSEST = 0.05


def record(iteration: int, sums: Sums, model: Model, steps: Steps, gain: float = 1.0) -> Record:
    """The objective and the two residuals of an iteration.

    The constraint's residual is that of the continuity equation, √(r·A⁻¹r). The residual of optimality is the length
    of the step, |u⁺ − u|. Both are in the norm that the step sizes define, and relative to the fluxes (m, s).
    """
    # If nothing needs to move, the fluxes vanish. A small multiple of the densities then keeps the scale positive.
    scale = sums.flux + 1e-8 * sums.square / (gain * steps.rho)
    objective = (sums.transport + sums.reaction + sums.running) * float(model.weights.mean())
    constraint, optimality = math.sqrt(abs(sums.violation) / scale), math.sqrt(sums.movement / scale) / gain
    return Record(iteration, objective, constraint, optimality, sums.change)


def _residual(last: Record) -> float:
    return max(last.constraint_residual, last.optimality_residual)


class Standing(Protocol):
    """What a rule sees of a run."""

    @property
    def history(self) -> Sequence[Record]:
        """The iterations of this stage."""

    @property
    def errors(self) -> Errors | None:
        """The latest estimate, if there has been one."""

    @property
    def is_prox(self) -> bool:
        """Whether the last iteration was not relaxed, so that the state is the prox's own result."""


class Rule(Protocol):
    @property
    def max_iterations(self) -> int: ...

    def progress(self, now: Standing) -> tuple[float, float]:
        """The quantity that the rule watches, and the value below which the stage ends."""

    def may_end_next(self, now: Standing) -> bool: ...

    def is_met(self, now: Standing) -> bool: ...


@dataclass(frozen=True)
class Tolerance:
    """Stop when both residuals are below `tolerance` in two iterations running. A tolerance of 0 runs a fixed count.

    With `by_change` it watches the L1 change of ϱ in one iteration instead, as the paper does. That change is also
    small when the iteration is merely slow.
    """

    tolerance: float
    max_iterations: int
    by_change: bool = False

    def progress(self, now: Standing) -> tuple[float, float]:
        return self._error(now.history[-1]), self.tolerance

    def may_end_next(self, now: Standing) -> bool:
        # Only a fixed count ends at `max_iterations`. Any other run stays relaxed there, since it may be resumed.
        if not self.tolerance:
            return len(now.history) + 1 >= self.max_iterations
        return bool(now.history) and self._holds(now.history[-1])

    def is_met(self, now: Standing) -> bool:
        return len(now.history) > 1 and all(map(self._holds, now.history[-2:]))

    def _holds(self, last: Record) -> bool:
        return self._error(last) < self.tolerance

    def _error(self, last: Record) -> float:
        return last.change if self.by_change else _residual(last)


@dataclass(frozen=True)
class Settled(Tolerance):
    """For a coarse level, which estimates no errors. It also stops once ϱ has settled to a third of `accuracy`.

    If the error falls like 1/k, then k times the change in one iteration is still to come. The residuals must be as
    small as `Accuracy` will ask.
    """

    accuracy: float = 0.0
    mass: float = 0.0

    def _holds(self, last: Record) -> bool:
        goal, count = self.accuracy / 3, last.iteration
        has_settled = count >= FIRST_ESTIMATE and count * last.change < goal * self.mass and _residual(last) < goal / 2
        return has_settled or super()._holds(last)


@dataclass(frozen=True)
class Accuracy:
    """Stop when the estimated error of the iteration no longer matters beside `accuracy`, or beside the grid's error.

    The parts of the error add as squares. So a part that is a third or a quarter of another adds about 5% or 3% to it.
    """

    accuracy: float
    max_iterations: int
    noise: float = 0.0  # the part of the residual of optimality that may be due to rounding
    affordable: float = math.inf  # iterations, after which a modest error will do
    least: float = 0  # iterations, before which a small estimate is not believed

    def progress(self, now: Standing) -> tuple[float, float]:
        errors = now.errors or Errors(1.0, 0.0, 0.0)
        of_grid = math.hypot(errors.time, errors.space)
        enough = _LOOSEST if len(now.history) > self.affordable else min(of_grid / 4, _LOOSEST)
        return errors.iteration, max(self.accuracy / 3, enough)

    def may_end_next(self, now: Standing) -> bool:
        if now.errors is None:
            return False
        (error, goal), last = self.progress(now), now.history[-1]
        residual = max(last.constraint_residual, last.optimality_residual - self.noise)
        # On a faceted surface ϱ can drift for ever in modes that cost nothing, and the estimate then never falls. So
        # very small residuals end the run too. The error that it states still includes the drift.
        if residual < self.accuracy / 300:
            return True
        # The estimate is of ϱ or of the distance alone. The paths settle later, and only the residuals show that. If an
        # input is itself the answer, the errors are known from the first iteration, and there is nothing to wait for.
        count = len(now.history)
        return error < goal and (count < FIRST_ESTIMATE or (residual < goal / 2 and count >= self.least))

    def is_met(self, now: Standing) -> bool:
        return now.is_prox and self.may_end_next(now)


def coarse_tolerance(model: Model, points: GaussPoints) -> float:
    """The tolerance of a coarse level, which estimates no errors: residuals that leave about 1% in ϱ. Collective.

    The same residual leaves about twice the error on surfaces as on boxes. It leaves far less if entropy smooths over
    a length √β that reaches the spacing of the points, since the problem is then strongly convex on the grid's scale.
    """
    sharp, blurred = (3e-4, 1.2e-3) if points.domain.box else (1.2e-4, 6e-4)
    blur = math.sqrt(min(species.beta for species in model.species))
    return float(f"{sharp + (blurred - sharp) * min(blur / points.spacing, 1):.2g}") / 2
