"""Starting from an earlier result. All functions are collective."""

import logging
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.domain.points import GaussPoints
from fenicsbary.methods.protocols import Solution
from fenicsbary.methods.spacetime import driver, start
from fenicsbary.methods.spacetime.adaptivity.active_set import ActiveSet
from fenicsbary.methods.spacetime.run_state import RunState, first_state
from fenicsbary.methods.spacetime.scheme import Scheme, Stage
from fenicsbary.methods.spacetime.solution import SpacetimeSolution
from fenicsbary.methods.spacetime.state import State
from fenicsbary.planning.initial import require_alike

log = logging.getLogger("fenicsbary")


def state_after(earlier: Solution, scheme: Scheme, stages: Sequence[Stage]) -> RunState:
    """The earlier state on the finest level, or the usual first state if the earlier one is of no use."""
    model, theirs = scheme.model, earlier.plan.model
    old, new = earlier.plan.data.points, scheme.data.points
    require_alike(theirs, old, model, new)
    if not isinstance(earlier, SpacetimeSolution) or (points := _nested(old, new)) is None:
        log.info("initial: this run's grid does not refine the earlier one, so it starts from its own coarse levels.")
        return first_state(scheme, stages)
    same_network = np.array_equal(theirs.gamma, model.gamma)
    state = start.from_earlier(earlier.state, points, scheme.spacetime, same_network, len(model.reactions))
    if (blocked := scheme.data.blocked) is not None and _crosses(state, blocked):
        # The finest level alone would take very long to route the mass round it, and might stop before it has.
        log.info("initial: the earlier paths cross this run's obstacle, so it starts from its own coarse levels.")
        return first_state(scheme, stages)
    sums = earlier.sums
    if len(stages) > 1 and not (same_network and np.array_equal(theirs.alphas, model.alphas)):
        # Reactions change the cost of a unit of mass, which the short first stage measures.
        sums = driver.solve(scheme, stages[:1], first_state(scheme, stages), lambda _: False).sums
    active = ActiveSet(scheme.data, start.with_resting(state, scheme, scheme.data))
    return RunState(len(stages) - 1, active, driver.action(sums, scheme))


def _crosses(state: State, blocked: NDArray[np.bool_]) -> bool:
    """Whether over a thousandth of the mass, summed over time, lies on the `blocked` points (cell, point)."""
    rho = state.flow.transport[:, :, :, 0].sum(axis=(1, 2, 4))
    inside, whole = state.spacetime.space.points.integrate(np.stack([rho * blocked, rho]))
    return bool(inside > 1e-3 * whole)


def _nested(old: GaussPoints, new: GaussPoints) -> GaussPoints | None:
    """The earlier points, if their mesh is this one again or a box that this one refines."""
    if (coarse := old.domain.box) and (fine := new.domain.box):
        return None if np.mod(fine.cells, coarse.cells).any() else old
    again = GaussPoints(new.domain, old.degree)
    is_same = old.shape == again.shape and np.allclose(again.x, old.x, rtol=0, atol=1e-3 * np.abs(old.x).max(initial=0))
    return again if new.comm.allreduce(is_same, MPI.LAND) else None
