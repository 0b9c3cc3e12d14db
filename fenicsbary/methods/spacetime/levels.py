"""The coarser versions of a problem, each of which gives the next its starting point. All functions are collective."""

from dataclasses import dataclass, replace

import numpy as np

from fenicsbary.densities.data import Data
from fenicsbary.domain import shapes
from fenicsbary.domain.axis import Axis
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.space import Space, create_space
from fenicsbary.methods.spacetime.transfer import Transfer

# An axis with fewer Gauss points is not coarsened: half as many would say too little about the answer to help.
_FEWEST_TO_COARSEN = 24
# A run chooses its time points in blocks of this many. The kernels work on eight at once, but this is a rule of the
# discretisation, and stays if their vectors change: the answer must not depend on the processor.
TIME_BLOCK = 8


@dataclass(frozen=True, eq=False)
class Level:
    data: Data
    space: Space


def coarsen(finest: Level) -> list[Level]:
    """The levels, coarsest first."""
    levels = [finest]
    while (points := _coarser_points(levels[0].data.points)) is not None:
        data, transfer = levels[0].data, Transfer(points, levels[0].data.points)
        coarse = replace(data.with_ends(transfer.restrict(data.ends)), points=points)
        if data.blocked is not None:
            # A coarse point is blocked only if all its fine points are, so that no passage closes and no input ends up
            # inside an obstacle.
            coarse = replace(coarse, blocked=transfer.restrict(np.where(data.blocked, 0.0, 1.0)) == 0)
        levels.insert(0, Level(coarse, create_space(points)))
    return levels


def coarser_time(time: Axis) -> Axis:
    """Half the time points, down to one block."""
    if time.point_count <= TIME_BLOCK:
        return time
    return Axis(max(-(-time.cells // 2), TIME_BLOCK // time.degree), time.degree)


def _coarser_points(points: GaussPoints) -> GaussPoints | None:
    """A box with half the cells if their counts are even, and else half the degree. None at the coarsest level."""
    if box := points.domain.box:
        cells = np.array(box.cells)
        long = cells * points.degree >= _FEWEST_TO_COARSEN
        if not long.any():
            return None
        if not (cells[long] % 2).any():
            halved = tuple(np.where(long, cells // 2, cells).tolist())
            return GaussPoints(shapes.box(points.comm, replace(box, cells=halved)), points.degree)
    if points.degree == 1 or points.count < _FEWEST_TO_COARSEN**points.domain.dimension:
        return None
    return GaussPoints(points.domain, (points.degree + 1) // 2)
