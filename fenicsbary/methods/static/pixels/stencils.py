"""Maps between grids that act along one axis after the other: pooling, interpolating and smoothing."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from math import ceil, prod
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.jit import call
from fenicsbary.kernels.pixels.fields import banded
from fenicsbary.methods.static.pixels.grid import PixelGrid


class Stencil(NamedTuple):
    """New pixel i is Σₖ weights(i, k) times old pixel first(i) + k."""

    first: Indices
    weights: Array
    rim: int = 0  # A periodic line is continued by so many pixels at each end, and `first` counts from there.


# From a stack and one of its axes in space to the stack with that axis changed.
Map = Callable[[Array, int], Array]


def pooled(masses: Array, old: PixelGrid, new: PixelGrid) -> Array:
    """The masses in the pixels of another grid, finer or coarser, if they are flat in each old one."""
    if (old.shape, old.comm.size) == (new.shape, new.comm.size):
        return masses
    return _between(masses, old, new, _linear(old, list(map(_pooling, old.shape, new.shape))))


def subdivided(masses: Array, old: PixelGrid, new: PixelGrid) -> Array:
    """The masses in the parts of each pixel. Flat parts would blur what is smooth by a twelfth of a pixel²."""
    if old.shape == new.shape:
        return pooled(masses, old, new)
    parts = np.floor_divide(new.shape, old.shape)
    return _between(masses, old, new, lambda stack, axis: cut(stack, axis, parts[axis], old.periodic[axis]))


def cut(masses: Array, axis: int, parts: int, is_periodic: bool = False) -> Array:
    """With the central slope in each pixel, as far as it makes no new extremum."""
    lines = np.moveaxis(masses, axis + 1, -1)
    before, after = (lines[..., -1:], lines[..., :1]) if is_periodic else (lines[..., :1], lines[..., -1:])
    steps = np.diff(lines, prepend=before, append=after)
    below, above = steps[..., :-1], steps[..., 1:]
    bound = 2 * np.minimum(abs(below), abs(above)) * (below * above > 0)
    slopes = np.clip((below + above) / 2, -bound, bound)[..., None] * ((np.arange(parts) + 0.5) / parts - 0.5)
    finer = ((lines[..., None] + slopes) / parts).reshape(*lines.shape[:-1], parts * lines.shape[-1])
    return np.ascontiguousarray(np.moveaxis(finer, -1, axis + 1))


def interpolated(potentials: Array, old: PixelGrid, new: PixelGrid) -> Array:
    """Potentials on another grid, in units of its variance."""
    first, *rest = map(_interpolation, old.shape, new.shape, new.periodic)
    stencils = [first._replace(weights=first.weights * old.variance / new.variance), *rest]
    return _between(potentials, old, new, _linear(new, stencils))


def smoothed(stack: Array, grid: PixelGrid) -> Array:
    return _between(stack, grid, grid, _linear(grid, list(map(_smoothing, grid.shape, grid.periodic))))


def _between(stack: Array, old: PixelGrid, new: PixelGrid, apply: Map) -> Array:
    if old.comm.size > new.comm.size:
        shared = new.on(old.comm)
        return shared.whole(_between(stack, old, shared, apply))
    if old.comm.size < new.comm.size:
        old = old.on(new.comm)
        stack = stack[:, old.mine]
    # The last axis is the slow one, so it is done where the stack is smallest.
    axes = range(1, len(old.shape))
    if new.size > old.size:
        stack = reduce(apply, reversed(axes), stack)
        return new.unturned(apply(replace(old, shape=(old.shape[0], *new.shape[1:])).turned(stack), 0))
    stack = replace(old, shape=(new.shape[0], *old.shape[1:])).unturned(apply(old.turned(stack), 0))
    return reduce(apply, axes, stack)


def _linear(grid: PixelGrid, stencils: Sequence[Stencil]) -> Map:
    def apply(stack: Array, axis: int) -> Array:
        stencil, before, after = stencils[axis], stack.shape[: axis + 1], stack.shape[axis + 2 :]
        old = np.require(stack, requirements=["C", "W"]).reshape(prod(before), stack.shape[axis + 1], prod(after))
        if stencil.rim:
            old = old.take(np.arange(-stencil.rim, old.shape[1] + stencil.rim), axis=1, mode="wrap")
        new, band = np.empty((len(old), len(stencil.first), old.shape[2])), stencil[:2]
        grid.split(lambda part: call(banded, old, *band, new, part.start, part.stop), prod(new.shape[:2]), new.size)
        return new.reshape(*before, new.shape[1], *after)

    return apply


@lru_cache(maxsize=64)
def _pooling(old: int, new: int) -> Stencil:
    edges = np.arange(new + 1) * old  # in integers, so that no sliver comes of round-off
    width = int((-(-edges[1:] // new) - edges[:-1] // new).max())
    first = np.minimum(edges[:-1] // new, old - width)
    cuts = np.clip((first[:, None] + np.arange(width + 1)) * new, edges[:-1, None], edges[1:, None])
    return Stencil(first, np.diff(cuts) / new)


@lru_cache(maxsize=64)
def _interpolation(old: int, new: int, is_periodic: bool) -> Stencil:
    """Cubic, and so exact for the potentials of affine maps."""
    rim = 2 * is_periodic
    x, width = (np.arange(new) + 0.5) * old / new - 0.5 + rim, min(old + 2 * rim, 4)
    first = np.clip(np.floor(x).astype(np.int64) - 1, 0, old + 2 * rim - width)
    nodes = range(width)
    weights = [prod(((x - first - j) / (k - j) for j in nodes if j != k), start=np.ones(new)) for k in nodes]
    return Stencil(first, np.stack(weights, axis=1), rim)


@lru_cache(maxsize=64)
def _smoothing(count: int, is_periodic: bool, deviation: float = 2.5) -> Stencil:
    reach = ceil(2 * deviation)
    rim = reach * is_periodic
    x, width = np.arange(count) + rim, min(count + 2 * rim, 2 * reach + 1)
    first = np.clip(x - reach, 0, count + 2 * rim - width)
    weights = np.exp(-(((first[:, None] + np.arange(width) - x[:, None]) / deviation) ** 2) / 2)
    return Stencil(first, weights / weights.sum(axis=1, keepdims=True), rim)
