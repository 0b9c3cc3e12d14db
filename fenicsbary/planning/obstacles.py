"""Obstacles: the inputs must lie outside them, and walls must be tight. All functions are collective."""

import logging
import math

from mpi4py import MPI

from fenicsbary.densities.data import Data
from fenicsbary.densities.inputs import Inputs
from fenicsbary.domain.cleaning import position
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.space import Space
from fenicsbary.errors import InputError
from fenicsbary.planning.admissible import labels
from fenicsbary.planning.walls import Leak, find_leak
from fenicsbary.problem.config import DomainTable
from fenicsbary.problem.model import Model

log = logging.getLogger("fenicsbary")

# The share of a density that may lie in an obstacle, as the tail of a Gaussian does.
_TAIL = 5e-3
# The most Gauss points that a run takes of its own accord to make a wall tight.
_MOST_POINTS = 256**2


def outside_obstacles(model: Model, data: Data) -> Data:
    """Move the tails out of the obstacles. Refuse more than a tail."""
    if data.blocked is None:
        return data
    mass, inside = data.points.integrate(data.ends), data.points.integrate(data.ends * data.blocked)
    for name, share in zip(labels(model), inside / mass, strict=True):
        if share > _TAIL:
            raise InputError(
                f"{name} has {share:.1%} of its mass inside the obstacle, where no mass may be.\n"
                "  Move the density or the obstacle, or make the density 0 there."
            )
        if share > 1e-6:
            log.info(f"{name}: the {share:.2g} of its mass inside the obstacle is moved to the rest of it.")
    return data.with_ends(data.ends * ~data.blocked * (mass / (mass - inside))[:, None, None])


def leak_of(inputs: Inputs, space: Space) -> Leak | None:
    blocked = inputs.data.blocked
    return None if inputs.obstacle is None or blocked is None else find_leak(inputs.obstacle, blocked, space)


def closing_cells(leak: Leak | None, points: GaussPoints, domain: DomainTable) -> tuple[int, ...] | None:
    """More cells, if a wall leaks and a grid of no great size closes it."""
    if leak is None or not domain.cells or points.count * leak.refinement**points.domain.dimension > _MOST_POINTS:
        return None
    return tuple(math.ceil(leak.refinement * cells) for cells in domain.cells)


def obstacle_defect(leak: Leak | None, data: Data, domain: DomainTable) -> str | None:
    """The warning that is due if this grid lets mass through a wall, or misses the obstacle altogether."""
    if leak is None:
        if data.blocked is None or data.points.comm.allreduce(bool(data.blocked.any()), MPI.LOR):
            return None
        return "the obstacle covers no Gauss point, and has no effect.\n  Move it inside, or use more cells."
    cure = "Thicken it: where its parts meet only at corners, it leaks on any grid."
    if math.isfinite(leak.refinement):
        setting = f"domain.refine = {(domain.refine or 0) + math.ceil(math.log2(leak.refinement))}"
        if domain.cells:
            setting = f"domain.cells = {[math.ceil(leak.refinement * cells) for cells in domain.cells]}"
        cure = f"Set {setting}, or thicken it. Parts that meet only at corners leak on any grid."
    place = position(leak.place, 3)
    return f"the obstacle has a wall near {place} that is too thin for the cells: mass can leak through.\n  {cure}"
