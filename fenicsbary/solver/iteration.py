"""One step of PDHG, the paper's (28)."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from fenicsbary.densities.data import Data
from fenicsbary.errors import InputError
from fenicsbary.problem.model import Array, Model
from fenicsbary.solution import Record
from fenicsbary.solver.descent import Descent, Sums
from fenicsbary.solver.potential.modes import PotentialSolver
from fenicsbary.solver.scheme import Scheme
from fenicsbary.solver.steps import Steps, boldness
from fenicsbary.solver.stopping import record
from fenicsbary.spacetime.state import State
from fenicsbary.team import Team


@dataclass(frozen=True)
class Iteration:
    model: Model
    potential: PotentialSolver
    descent: Descent
    steps: Steps

    def __call__(self, number: int, theta: float, gain: float = 1.0) -> tuple[Record, Sums]:
        """δφ = A⁻¹r; u⁺ = prox(u + σD(φ + 2δφ)); all move θ times as far; r becomes that of the new state."""
        self.potential.solve(*self.descent.rows)  # (28a)
        sums = self.descent(theta, gain)  # (28b) to (28d)
        if not all(map(math.isfinite, sums)):
            raise InputError(
                f"the iteration broke down at step {number}: its values are no longer finite.\n"
                "  Check that each mobility and potential is defined for all rho ≥ 0, and that no number is extreme."
            )
        return record(number, sums, self.model, self.steps, gain), sums


@contextmanager
def iteration(
    scheme: Scheme, data: Data, state: State, action: float, team: Team, relief: Array | None = None
) -> Iterator[Iteration]:
    """The step that changes `state` in place. Its solvers are freed on leaving. Collective."""
    model, team = scheme.model, team.for_size(state.flow.transport.size)
    steps = scheme.method.steps(model, data, action)
    if scheme.settings.tolerance is None:
        bold = boldness(model, state.spacetime.time.point_count, relief is not None)
        steps = replace(steps, boldness=bold, relief=relief)
    with ExitStack() as stack:
        potential = scheme.method.potential_solver(scheme.settings, model, data, state, steps, team, stack)
        yield Iteration(model, potential, Descent(model, data, scheme.bounds, state, steps, team), steps)
