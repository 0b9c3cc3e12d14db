"""The soft maximum on pixels, one axis after the other, and its adjoint."""

from collections.abc import Sequence
from functools import lru_cache
from math import prod
from threading import get_ident

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.jit import call, packs
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.kernels.pixels.softmax import BLOCK, rim_for, soft_maximum, table
from fenicsbary.methods.static.geometry import Measure, Spans
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.slabs import aligned

_NONE = np.empty(0)


def spans_of(masses: Array, grid: PixelGrid) -> Spans:
    """For each axis, the range (..., 2) along it that has mass, by the field and the axes before it. Collective."""
    lit, spans = masses > 0, Spans()
    for axis in reversed(range(len(grid.shape))):
        if axis == 0:
            lit = grid.whole(lit) > 0
        first, last, lit = lit.argmax(axis=-1), lit.shape[-1] - lit[..., ::-1].argmax(axis=-1), lit.any(axis=-1)
        spans.insert(0, np.stack([first * lit, last * lit], axis=-1).reshape(-1, 2))
    return spans


def soft(
    u: Array, grid: PixelGrid, spans: Spans | None = None, overwrite: bool = False, tilts: Sequence[float] = (0, 0, 0)
) -> Array:
    """Outside the `spans` the result may be VOID. Collective.

    `tilts` (axis,) add a ramp to u, which rises by so much with each pixel and goes on across a periodic side.
    """
    lines = grid.turned(u)
    v = grid.unturned(_pass(lines, lines if overwrite else aligned(lines.shape), _NONE, grid, 0, spans, tilts[0]))
    for axis in range(1, len(grid.shape)):
        _pass(v, v, _NONE, grid, axis, spans, tilts[axis])
    return v


def workspace(grid: PixelGrid, fields: int) -> list[Array]:
    """What `push` writes in. Fresh memory would cost a third as much as the transform."""
    turned = aligned((fields, grid.shape[0], len(grid.columns)))
    return [turned, *(aligned((fields, *grid.local_shape)) for _ in grid.shape)]


def push(u: Array, grid: PixelGrid, measure: Measure, work: list[Array] | None = None) -> tuple[Array, Array]:
    """⟨μ, soft(u)⟩ for each field, and its gradient in u, which is μ pushed forward. Collective."""
    spans, lines = measure.spans, grid.turned(u)
    first, masses, *rest = work or workspace(grid, len(u))
    stages = [grid.unturned(_pass(lines, first, _NONE, grid, 0, spans))]
    for axis, stage in enumerate(rest, 1):
        stages.append(_pass(stages[-1], stage, _NONE, grid, axis, spans))
    values = grid.dots(measure.masses, stages[-1])
    grid.by_rows(np.copyto, masses, measure.masses)
    for axis in reversed(range(1, len(grid.shape))):
        _pass(stages[-2], stages.pop(), masses, grid, axis, spans)
    masses = grid.turned(masses)
    _pass(lines, first, masses, grid, 0, spans)
    return values, grid.unturned(masses)


def _pass(u: Array, v: Array, masses: Array, grid: PixelGrid, axis: int, spans: Spans | None, tilt: float = 0) -> Array:
    n, outer, inner = u.shape[axis + 1], prod(u.shape[: axis + 1]), prod(u.shape[axis + 2 :])
    is_last = axis + 2 == u.ndim
    groups, layout = (prod(u.shape[:-2]), (u.shape[-2], n, 1)) if is_last else (outer, (inner, 1, inner))
    wanted = np.full((outer, 2), (0, n)) if spans is None else spans[axis]
    sharpness = float(grid.sharpness[axis])
    rim = rim_for(n, sharpness) if grid.wraps[axis] else 0
    numbers = sharpness, float(tilt), rim, table(sharpness)
    fixed = (u.reshape(-1), v.reshape(-1), masses.reshape(-1), wanted, layout, *numbers)
    bundles = groups * -(-layout[0] // WIDTH)

    def run(part: slice) -> None:
        call(soft_maximum, *fixed, *_scratch(n + 2 * rim, get_ident()), part.start, part.stop)

    grid.split(run, bundles, 2 * u.size)
    return v


@lru_cache(maxsize=64)
def _scratch(n: int, thread: int) -> tuple[Array, Array, Indices]:
    """One thread's room for lines of n pixels. On a small grid, to make it takes as long as the pass."""
    blocks = -(-n // BLOCK)
    return np.arange(float(n)), packs(4, BLOCK * (blocks + 1)), np.empty((blocks + 1, 2), dtype=np.int64)
