"""The pixels of a static run, where the user set no cells."""

from collections.abc import Collection

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.densities.box.bins import bin_width, sample_spacing
from fenicsbary.densities.box.placement import Content, common_shape
from fenicsbary.formats.raster import Cloud, Raster

# Pixels along the longest side of the box, by its dimension: for formulas and solids, and the fewest for samples.
_DRAWN = {1: 1024, 2: 128, 3: 128}
_FORMULA = {1: 1024, 2: 128, 3: 48}
_FEWEST = {1: 256, 2: 64, 3: 32}
_PER_SPACING = {1: 64, 2: 24, 3: 12}  # pixels between neighbouring samples
# The most pixels in all that samples get at the default accuracy.
_MOST = {1: 2**16, 2: 2**18, 3: 2**20}
# Up to this many samples, a barycenter is one of points. Of more, it is one of the densities that they stand for.
_FEW = 1000


def pixel_counts(box: Array, contents: Collection[Content], is_distance: bool, demand: float) -> tuple[int, ...]:
    """The inputs' own pixels if they have any. `demand` is the default accuracy over the one wanted."""
    d, sides = len(box), np.diff(box)[:, 0]
    if grids := [content for content in contents if isinstance(content, Raster) and not content.solid]:
        return common_shape(box, grids)
    clouds = [content for content in contents if isinstance(content, Cloud)]
    if not clouds:
        return _square(sides, sides.max() / (_DRAWN if contents else _FORMULA)[d])
    step = min(
        sample_spacing(cloud) / _PER_SPACING[d] / demand**0.5
        if is_distance or len(cloud.masses) <= _FEW
        else bin_width(cloud)
        for cloud in clouds
    )
    step = min(step, sides.max() / (_FEWEST if len(clouds) == len(contents) else _DRAWN)[d])
    least = (sides.prod() / (_MOST[d] * np.clip(demand, 1, 16))) ** (1 / d)
    return _square(sides, max(step, least if len(clouds) == len(contents) else sides.max() / _DRAWN[d]))


def judged_counts(box: Array, contents: Collection[Content], shape: tuple[int, ...]) -> tuple[int, ...]:
    """Bins in which the L1 error has a meaning. Between two sets of points it is 2 however near they are."""
    widths = [bin_width(content) for content in contents if isinstance(content, Cloud)]
    if not widths:
        return shape
    sides = np.diff(box)[:, 0]
    return tuple(map(min, shape, _square(sides, max(*widths, sides.max() / 64) if min(widths) else sides.max() / 4)))


def _square(sides: Array, step: float) -> tuple[int, ...]:
    return tuple(max(1, round(side / step)) for side in sides)
