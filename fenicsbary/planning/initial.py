"""Starting from an earlier result. All functions are collective."""

import logging
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from fenicsbary.domain.points import GaussPoints
from fenicsbary.errors import InputError
from fenicsbary.parallel import allreduce
from fenicsbary.solution import Solution
from fenicsbary.solver import driver, start
from fenicsbary.solver.focus import Focus
from fenicsbary.solver.position import Position, first_position
from fenicsbary.solver.scheme import Scheme, Stage
from fenicsbary.solver.solution import SpacetimeSolution
from fenicsbary.spacetime.state import State

log = logging.getLogger("fenicsbary")


def position_after(earlier: Solution, scheme: Scheme, stages: Sequence[Stage]) -> Position:
    """The earlier state on the finest level, with steps that suit this problem."""
    model, theirs = scheme.model, earlier.plan.model
    old, new = earlier.plan.data.points, scheme.data.points
    require_alike(earlier, scheme)
    if not isinstance(earlier, SpacetimeSolution) or (points := _nested(old, new)) is None:
        log.info("initial: this run's grid does not refine the earlier one, so it starts from its own coarse levels.")
        return first_position(scheme, stages)
    same_network = np.array_equal(theirs.gamma, model.gamma)
    state = start.from_earlier(earlier.state, points, scheme.spacetime, same_network, len(model.reactions))
    if (blocked := scheme.data.blocked) is not None and _crosses(state, blocked):
        # The finest level alone would take very long to find the way round, and might stop before it has.
        log.info("initial: the earlier paths cross this run's obstacle, so it starts from its own coarse levels.")
        return first_position(scheme, stages)
    sums = earlier.sums
    if len(stages) > 1 and not (same_network and np.array_equal(theirs.alphas, model.alphas)):
        # Reactions change the cost of a unit of mass, which the short first stage measures.
        sums = driver.solve(scheme, stages[:1], first_position(scheme, stages), lambda _: False).sums
    focus = Focus(scheme.data, start.with_resting(state, scheme, scheme.data))
    return Position(len(stages) - 1, focus, driver.action(sums, scheme))


def _crosses(state: State, blocked: NDArray[np.bool_]) -> bool:
    """Whether the densities spend over a thousandth of their time on the `blocked` points (cell, point)."""
    rho = state.flow.transport[:, :, :, 0].sum(axis=(1, 2, 4))
    inside, whole = state.spacetime.space.points.integrate(np.stack([rho * blocked, rho]))
    return bool(inside > 1e-3 * whole)


def require_alike(earlier: Solution, scheme: Scheme) -> None:
    is_alike = len(earlier.plan.model.species) == len(scheme.model.species)
    if not (is_alike and _share_a_domain(earlier.plan.data.points, scheme.data.points)):
        raise InputError(
            "initial: the earlier result has another domain or number of densities.\n"
            "  Give both runs the same domain, or leave `initial` out."
        )


def _share_a_domain(old: GaussPoints, new: GaussPoints) -> bool:
    """Whether they agree in measure and centre, as far as two grids of one curved shape do."""
    if old.domain.box and new.domain.box:
        return old.domain.box.bounds == new.domain.box.bounds
    sizes, centres = zip(*((p.integrate(np.ones(p.shape)), p.integrate(np.moveaxis(p.x, -1, 0))) for p in (old, new)))
    reach = allreduce(new.comm, np.abs(new.x).max(initial=0), MPI.MAX)
    is_centred = np.allclose(centres[0] / sizes[0], centres[1] / sizes[1], rtol=0, atol=0.01 * reach)
    return old.domain.dimension == new.domain.dimension and is_centred and abs(sizes[0] / sizes[1] - 1) < 0.1


def _nested(old: GaussPoints, new: GaussPoints) -> GaussPoints | None:
    """The earlier points, if their mesh is this one again or a box that this one refines."""
    if (coarse := old.domain.box) and (fine := new.domain.box):
        return None if np.mod(fine.cells, coarse.cells).any() else old
    again = GaussPoints(new.domain, old.degree)
    is_same = old.shape == again.shape and np.allclose(again.x, old.x, rtol=0, atol=1e-3 * np.abs(old.x).max(initial=0))
    return again if new.comm.allreduce(is_same, MPI.LAND) else None
