"""The finer grids to try when the estimated errors of time and space exceed the accuracy."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fenicsbary.densities.survey import Survey
from fenicsbary.methods.protocols import UNRESOLVED, Errors
from fenicsbary.methods.spacetime.levels import TIME_BLOCK
from fenicsbary.methods.spacetime.resolution import MAX_DEGREE, cell_counts, most_points
from fenicsbary.problem.config import Config

# Unless the user names an accuracy, space and time are refined only up to these amounts of `_work`. Such runs take
# about half a minute and a minute on two cores.
_WORK_IN_SPACE, _WORK_IN_TIME = 4e6, 6e6
# And the finest level aims at the accuracy only for this much work in all its iterations: about half a minute.
WORK_OF_A_RUN = 3e9
# If the error of time is large, a run gets up to this many time points whatever they cost.
_FREE_TIME_POINTS = 32
_MOST_TIME_CELLS = 1024


class Resolution(NamedTuple):
    cells: tuple[int, ...] | None
    degree: int
    time_cells: int
    time_degree: int

    @property
    def time_points(self) -> int:
        return self.time_cells * self.time_degree

    @classmethod
    def of(cls, config: Config) -> "Resolution":
        elements = config.discretization
        assert elements.degree and elements.time_cells and elements.time_degree
        return cls(config.domain.cells, elements.degree, elements.time_cells, elements.time_degree)

    def unless_set(self, config: Config) -> "Resolution":
        """This grid, but with whatever `config` sets of it."""
        elements = config.discretization
        # A grid that the user set has one degree, unless they say otherwise.
        time_degree = elements.time_degree or (elements.degree if elements.time_cells else None) or self.time_degree
        return Resolution(
            config.domain.cells or self.cells,
            elements.degree or self.degree,
            elements.time_cells or self.time_cells,
            time_degree,
        )

    def on(self, survey: Survey) -> Survey:
        config = survey.on_grid(self.cells, self.degree).config
        elements = replace(config.discretization, time_cells=self.time_cells, time_degree=self.time_degree)
        return replace(survey, config=replace(config, discretization=elements))


def finer_grids(asked: Survey, grid: Resolution, errors: Errors, accuracy: float, visited: float) -> list[Resolution]:
    """The best comes first, and there is none if `grid` will do. Collective.

    They change only what the user left open in `asked`. `visited` is the share of the cells in the active set.
    """
    # The parts add as squares, and the iteration has a third of the accuracy. That leaves √(8/9) of it to the grid, or
    # two thirds each to time and space.
    if math.hypot(errors.time, errors.space) <= 0.94 * accuracy:
        return []
    share, is_unlimited, longer = 2 / 3 * accuracy, bool(asked.config.solver.accuracy), []
    if errors.time > share and not asked.config.discretization.time_cells:
        # The error falls at least like the square of the step, unless the inputs have sharp edges. The time points grow
        # by a factor between 1.3 and 3, in whole blocks.
        most = math.ceil(min(max(math.sqrt(errors.time / share), 1.3), 3) * grid.time_points / TIME_BLOCK)
        counts = (min(packs * TIME_BLOCK // grid.time_degree, _MOST_TIME_CELLS) for packs in range(most, 0, -1))
        longer = [grid._replace(time_cells=count) for count in counts if count >= 1.3 * grid.time_cells]
    grids = []
    # Space is refined alone only if its error is not far below that of time. Otherwise the total would hardly change.
    if errors.space > share and (longer or errors.space > errors.time / 2):
        grids += _finer_in_space(asked, longer[0] if longer else grid, errors.space / share)
        grids = [g for g in grids if is_unlimited or visited * _work(asked, g) <= _WORK_IN_SPACE]
    if errors.time > errors.space / 1.5:
        # Starting again more than doubles the time. On a large mesh only a large error is worth that.
        free = _FREE_TIME_POINTS if errors.time > min(errors.space, UNRESOLVED) else 0
        grids += [
            g for g in longer if is_unlimited or g.time_points <= free or visited * _work(asked, g) <= _WORK_IN_TIME
        ]
    return grids


def _finer_in_space(asked: Survey, grid: Resolution, excess: float) -> list[Resolution]:
    """More cells if they are open, and else a higher degree. `excess` is the error of space over what it may be."""
    config, factors = asked.config, (2, 1.5) if excess > 1.6 else (1.5,)
    if grid.cells and not config.domain.cells:
        counts = (np.minimum(factor * grid.degree * np.array(grid.cells), most_points(asked)) for factor in factors)
        grids = [grid._replace(cells=tuple(map(max, grid.cells, cell_counts(count, grid.degree)))) for count in counts]
    elif not config.discretization.degree:
        degrees = (min(math.ceil(factor * grid.degree), MAX_DEGREE) for factor in factors)
        grids = [
            grid._replace(degree=k) for k in degrees if (k * np.array(grid.cells or 1) <= most_points(asked)).all()
        ]
    else:
        return []
    return [finer for finer in grids if finer != grid]


def _work(asked: Survey, grid: Resolution) -> float:
    points = grid.on(asked).cell_count * grid.degree**asked.dimension * len(asked.config.density)
    return work_of(points, grid.time_points, asked.is_box)


def work_of(points: float, time_points: int, is_box: bool) -> float:
    """The cost of an iteration, with `points` summed over the species.

    The transforms in time are dense, and off a box the solve for φ costs more.
    """
    return points * time_points * (1 + time_points / 64) * (1 if is_box else 2)
