"""The inputs on the pixels of a box."""

from dataclasses import replace
from math import ceil, prod

import numpy as np

from fenicsbary.densities.box.bins import sample_spacing
from fenicsbary.densities.box.transfer import round_trip_error
from fenicsbary.densities.data import Data
from fenicsbary.densities.inputs import binning_losses, load_inputs
from fenicsbary.densities.survey import Survey, labelled
from fenicsbary.domain.mesh import Box
from fenicsbary.domain.shapes import Pixels
from fenicsbary.formats.raster import Cloud, Raster
from fenicsbary.methods.advice import setting
from fenicsbary.methods.protocols import aim
from fenicsbary.methods.static.march import resolves_growth
from fenicsbary.methods.static.pixels.counts import judged_counts, pixel_counts
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.hierarchy import PixelHierarchy
from fenicsbary.methods.static.pixels.levels import can_refine, refined, refined_for_samples, squared_up
from fenicsbary.methods.static.pixels.memory import require_fit, sized
from fenicsbary.methods.static.plan import Discretised, demand, growth_rate
from fenicsbary.planning.masses import matched, report
from fenicsbary.problem.model import Model
from fenicsbary.runtime.ranks import on_root


def on_pixels(survey: Survey, model: Model, is_optional: bool) -> Discretised | None:
    """Collective."""
    config, comm, alpha, contents = survey.config, survey.comm, growth_rate(model), survey.contents.values()
    assert config.domain.bounds and config.domain.periodic
    bounds, is_distance = np.array(config.domain.bounds), model.is_distance

    def read() -> tuple[tuple[int, ...], tuple[int, ...], bool, bool]:
        cells = config.domain.cells or pixel_counts(bounds, contents, is_distance, demand(aim(config), is_distance))
        has_own_pixels = any(isinstance(c, Raster) and not c.solid for c in contents) and not config.domain.cells
        has_samples = any(isinstance(c, Cloud) for c in contents)
        return cells, judged_counts(bounds, contents, cells), has_samples, has_own_pixels

    def lost() -> float:
        rasters = [c for c in contents if isinstance(c, Raster) and not c.solid and config.domain.cells]
        return sum(round_trip_error(raster, bounds, cells, 1) for raster in rasters) / len(model.species)

    cells, judged, has_samples, has_own_pixels = comm.bcast(on_root(comm, read))
    box = Box(config.domain.bounds, cells, config.domain.periodic)
    axes = tuple(a for a, n in enumerate(cells) if n > 1) or (0,)
    shape, judged = (tuple(int(counts[a]) for a in axes) for counts in (cells, judged))
    pixels = PixelGrid(
        shape, lengths := tuple(box.lengths[a] for a in axes), comm, periodic=tuple(box.periodic[a] for a in axes)
    )
    hierarchy = PixelHierarchy(pixels, axes, squared_up(shape, lengths), judged, alpha, not is_distance)
    require_fit(pixels, hierarchy.finest, model)
    inputs = load_inputs(survey.on_grid(cells, 1), Pixels(comm, box))
    data = balanced(model, inputs.data)
    weights = data.points.integrate(data.initial) if is_distance else model.weights
    is_rebinned = has_samples and is_distance and not config.domain.cells and len(shape) == len(cells) > 1
    spacings = (sample_spacing(c) for c in contents if isinstance(c, Cloud))
    spacing = comm.bcast(min(spacings, default=0.0)) if is_rebinned else 0.0

    def finest(accuracy: float, data: Data = data) -> tuple[int, ...]:
        """A line without growth is solved exactly, and a barycenter of samples has been given the bins that suit it."""
        wanted = demand(accuracy, is_distance)
        may_refine = is_rebinned if has_samples else can_refine(shape, len(weights), wanted)
        if (len(shape) == 1 and not alpha) or not may_refine:
            return hierarchy.finest
        ends = pixels.whole(hierarchy.own_masses(data.ends))
        if has_samples:
            return refined_for_samples(ends, pixels, weights / weights.sum(), wanted, alpha, spacing)
        return refined(ends, pixels, weights / weights.sum(), is_distance, wanted, alpha)

    def finer(error: float) -> str:
        for accuracy in (aim(config) / factor for factor in (2, 3, 6, 10)):
            if prod(finest(accuracy)) > prod(solved):
                return setting({"solver.accuracy": accuracy}) + ", which cuts the pixels finer."
        if has_own_pixels:
            return "Give the inputs more pixels."
        # At an edge the error falls only as the pixels' size does. With "auto", cells would change the method.
        factor = ceil(np.clip(error / aim(config), 2, 4))
        return setting({"solver.method": "static", "domain.cells": [n * factor if n > 1 else 1 for n in cells]}) + "."

    def again(other: Data) -> tuple[Data, PixelHierarchy] | None:
        solved = finest(aim(config), other := balanced(model, other))
        is_resolved = not alpha or resolves_growth(alpha, replace(pixels, shape=solved).variance, is_optional)
        return (other, replace(hierarchy, finest=solved)) if is_resolved else None

    solved = finest(aim(config))
    if not resolves_growth(alpha, replace(pixels, shape=solved).variance, is_optional):
        return None
    loss = 0.0 if is_distance else comm.bcast(on_root(comm, lost))
    space = f"box, {sized(cells)} pixels" + f", cut into {sized(solved)}" * (solved != shape)
    memory = require_fit(pixels, solved, model)
    if is_rebinned and solved != shape:
        ends = [survey.contents.get(label) for label in labelled(config)]
        clouds = [Cloud(end.positions - bounds[:, 0], end.masses) if isinstance(end, Cloud) else None for end in ends]
        hierarchy = replace(hierarchy, samples=comm.bcast(clouds))
        inputs = replace(inputs, binning=binning_losses(survey, np.divide(lengths, solved)))
    return Discretised(config, inputs, data, replace(hierarchy, finest=solved), memory, space, finer, loss, again)


def balanced(model: Model, data: Data) -> Data:
    """With masses that can flow into each other."""
    ends = data.ends
    masses = data.points.integrate(ends)[:, None]
    report(masses, wanted := matched(model, masses))
    return replace(data.with_ends(ends * (wanted / masses)[..., None]), part=np.broadcast_to(0, ends.shape[1]))
