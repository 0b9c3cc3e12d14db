"""Which problems are solved on their samples, and not on pixels."""

from collections.abc import Sequence

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.densities.box.placement import Content
from fenicsbary.densities.survey import Survey, labelled
from fenicsbary.formats.raster import Cloud
from fenicsbary.methods.protocols import aim
from fenicsbary.methods.static.pixels.levels import sample_budget
from fenicsbary.methods.static.plan import demand, growth_rate
from fenicsbary.methods.static.points.blocks import levels, of_samples
from fenicsbary.problem.model import Model

# The samples on a side that take a few seconds; with growth, by the dimension.
_MOST, _MOST_GROWING = 20_000, {1: 20_000, 2: 5000, 3: 2500}
MOST_PIXELS = 2**22  # Pooling more would take longer than solving on them.


def most_points(survey: Survey, model: Model) -> int:
    """The samples on a side that are solved exactly. A finer accuracy buys up to ten times as many."""
    most = _MOST_GROWING[survey.dimension] if growth_rate(model) else _MOST
    return round(most * np.clip(demand(aim(survey.config), model.is_distance), 1, 10))


def suits_points(survey: Survey, model: Model, cells: Sequence[int]) -> bool:
    """On rank 0. `cells` are the pixels of the result."""
    config, most, count = survey.config, most_points(survey, model), len(model.species)
    ends = [survey.contents.get(label) for label in labelled(config)]
    # These two settings speak of the iteration on pixels.
    if config.domain.cells or config.solver.tolerance is not None or not any(isinstance(e, Cloud) for e in ends):
        return False
    if survey.dimension == 1 and not growth_rate(model):
        return True
    if not model.is_distance:
        return count == 2 and all(_count(end, most) <= most for end in ends)
    sides = np.diff(np.array(config.domain.bounds))[:, 0]
    pixels = max(float(np.prod(cells)), sample_budget(count, demand(aim(config), True)))
    return all(_suits_pair(pair, most, sides, cells, pixels) for pair in zip(ends[:count], ends[count:], strict=True))


def _suits_pair(pair: Sequence[Content | None], most: int, sides: Array, cells: Sequence[int], pixels: float) -> bool:
    clouds, counts = [end for end in pair if isinstance(end, Cloud)], [_count(end, most) for end in pair]
    if not clouds or (len(clouds) == 1 and np.prod(cells) > MOST_PIXELS):
        return False
    if max(counts) <= most or min(counts) <= most / 4:
        return True
    # Blocks follow the mass, so beside far outliers or in thin clouds they are finer than the most pixels can be.
    binning = len(sides) / 6 * (sides.prod() / pixels) ** (2 / len(sides))
    return bool(max(_pooling(cloud, most) for cloud in clouds) < binning)


def _count(end: Content | None, most: int) -> float:
    """Of its distinct samples; infinite for pixels, and where there are far more than the `most`."""
    if not isinstance(end, Cloud):
        return np.inf
    if len(end.masses) <= most / 4:
        return len(end.masses)
    first = of_samples(end.positions[: 2 * most], np.ones(len(end.masses[: 2 * most])))
    return np.inf if len(first.masses) > most else len(of_samples(end.positions, end.masses).masses)


def _pooling(cloud: Cloud, most: int) -> float:
    """The variance that so many blocks would leave, judged from far fewer on some of the samples."""
    some = np.flatnonzero(cloud.masses)
    some = some[:: -(-len(some) // most)]
    *_, blocks = levels(of_samples(cloud.positions[some], cloud.masses[some]), most // 16)
    return float(blocks.variance * (1 / 16) ** (2 / cloud.positions.shape[1]))
