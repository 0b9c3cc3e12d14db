"""One step of PDHG, the paper's (28)."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from fenicsbary.arrays import Array
from fenicsbary.densities.data import Data
from fenicsbary.errors import InputError
from fenicsbary.methods.protocols import Record
from fenicsbary.methods.spacetime.descent import Descent, Sums
from fenicsbary.methods.spacetime.potential.modes import PotentialSolver
from fenicsbary.methods.spacetime.scheme import Scheme
from fenicsbary.methods.spacetime.state import State
from fenicsbary.methods.spacetime.steps import Steps
from fenicsbary.methods.spacetime.stopping import record
from fenicsbary.problem.model import Model
from fenicsbary.runtime.threads import ThreadPool


@dataclass(frozen=True)
class Iteration:
    model: Model
    potential: PotentialSolver
    descent: Descent
    steps: Steps

    def __call__(self, number: int, theta: float, gain: float = 1.0) -> tuple[Record, Sums]:
        """δφ = A⁻¹r and u⁺ = prox(u + σD(φ + 2δφ)). Then φ += θ δφ and u += θ(u⁺ − u), and r is recomputed."""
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
    scheme: Scheme, data: Data, state: State, action: float, pool: ThreadPool, step_scale: Array | None = None
) -> Iterator[Iteration]:
    """The step that changes `state` in place. Its solvers are freed on leaving. Collective."""
    model, pool = scheme.model, pool.for_size(state.flow.transport.size)
    ratio = scheme.method.step_ratio(model, state.spacetime.time.point_count, step_scale is not None)
    steps = replace(
        scheme.method.steps(model, data, action), step_ratio=ratio, step_scale=step_scale, noise=scheme.noise
    )
    is_finest_mesh = not data.points.domain.box and data.points.degree == scheme.data.points.degree
    if scheme.method.shortens_end_step and is_finest_mesh:
        steps = replace(steps, end=steps.rho)
    with ExitStack() as stack:
        potential = scheme.method.potential_solver(scheme.settings, model, data, state, steps, pool, stack)
        yield Iteration(model, potential, Descent(model, data, scheme.bounds, state, steps, pool), steps)
