"""Where no mass may be: a formula or an image, at any points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fenicsbary.arrays import Array, Mask
from fenicsbary.densities.box.placement import describe
from fenicsbary.densities.box.transfer import average
from fenicsbary.densities.box.values import sample_raster
from fenicsbary.densities.survey import OBSTACLE, Survey
from fenicsbary.domain.points import GaussPoints
from fenicsbary.errors import InputError
from fenicsbary.formats.raster import Raster
from fenicsbary.problem.expression import Expression
from fenicsbary.runtime.ranks import agreeing


@dataclass(frozen=True, eq=False)
class Obstacle:
    shape: Expression | Mask  # a condition, or the pixels of the walls
    bounds: Array  # (axis, 2): of the pixels, or else of the domain

    def covers(self, x: Array) -> Mask:
        """At points (..., 3)."""
        if isinstance(self.shape, Expression):
            return self.shape.evaluate(x=x[..., 0], y=x[..., 1], z=x[..., 2]) > 0
        where = (x[..., : len(self.bounds)] - self.bounds[:, 0]) / np.diff(self.bounds)[:, 0]
        index = np.moveaxis(where * self.shape.shape, -1, 0).astype(int)
        pixels = self.shape.take(np.ravel_multi_index(tuple(index), self.shape.shape, mode="clip"))
        return np.asarray(pixels & (abs(where - 0.5) <= 0.5).all(axis=-1))


def read_obstacle(survey: Survey, points: GaussPoints, extent: Array) -> tuple[Obstacle, Mask]:
    """The obstacle, and the Gauss points that it blocks. `extent` (3, 2) bounds the domain. Collective."""
    if (text := survey.config.constraints.obstacle) is not None:
        formula = Expression(text, place="constraints.obstacle")
        with agreeing(survey.comm):
            blocked = formula.at(points.x, may_be_infinite=True) > 0
        return Obstacle(formula, extent), blocked
    image: Any = survey.contents.get(OBSTACLE)
    pixels, bounds, placed = survey.comm.bcast(image and (image.values >= 0.5, image.bounds, image.placed))
    if survey.is_box:
        cover = sample_raster(points, image and Raster(pixels.astype(np.float64), bounds, placed=placed), average)
        return Obstacle(pixels, bounds), cover >= 0.5 - 1e-9
    sides, d = np.diff(extent)[:, 0], pixels.ndim
    if (sides > 1e-9 * sides.max()).tolist() != [axis < d for axis in range(3)] and not (placed and d == 3):
        raise InputError(
            f"{OBSTACLE} has {d} axes, but the domain spans {describe(extent)}.\n"
            "  Give constraints.obstacle as an expression."
        )
    # Pixels with no place of their own fill a mesh's bounding box.
    obstacle = Obstacle(pixels, bounds if placed else extent[:d])
    return obstacle, obstacle.covers(points.x)
