"""The soft c-transform, one axis after the other, and its adjoint.

With potentials in units of ε, soft(u)(x) = log Σ_y exp(u(y) − |x − y|²/2ε) is minus the c-transform of u.
"""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.jit import packs
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.kernels.pixels import call
from fenicsbary.kernels.pixels.softmax import BLOCK, VOID, soft_maximum, table
from fenicsbary.methods.static.pixels.grid import PixelGrid, aligned

# For each axis, the range (..., 2) along it in which values are wanted, by the field and the axes before it.
Spans = list[Indices]
_NONE = np.empty(0)


@dataclass(frozen=True, eq=False)
class Measure:
    """A stack of masses per pixel, each field summing to 1."""

    grid: PixelGrid
    masses: Array

    @cached_property
    def spans(self) -> Spans:
        """Collective."""
        lit, spans = self.masses > 0, Spans()
        for axis in reversed(range(len(self.grid.shape))):
            if axis == 0:
                lit = self.grid.whole(lit) > 0
            first, last, lit = lit.argmax(axis=-1), lit.shape[-1] - lit[..., ::-1].argmax(axis=-1), lit.any(axis=-1)
            spans.insert(0, np.stack([first * lit, last * lit], axis=-1).reshape(-1, 2))
        return spans

    @cached_property
    def logs(self) -> Array:
        logs = np.full(self.masses.shape, VOID)
        self.grid.by_rows(lambda out, masses: np.log(masses, out=out, where=masses > 0), logs, self.masses)
        return logs

    def reweighted(self, masses: Array) -> "Measure":
        """Other masses with the same support."""
        other = Measure(self.grid, masses)
        vars(other)["spans"] = self.spans
        return other

    def over(self, exponents: Array) -> Array:
        """log(masses / exp(`exponents`)), in their place."""
        self.grid.by_rows(_subtract_from, exponents, self.logs)
        return exponents


def _subtract_from(exponents: Array, logs: Array) -> None:
    np.subtract(logs, np.maximum(exponents, 1e-9 * VOID, out=exponents), out=exponents)


def soft(u: Array, grid: PixelGrid, spans: Spans | None = None, overwrite: bool = False) -> Array:
    """Outside the `spans` the result may be VOID. Collective."""
    lines = grid.turned(u)
    v = grid.unturned(_pass(lines, lines if overwrite else aligned(lines.shape), _NONE, grid, 0, spans))
    for axis in range(1, len(grid.shape)):
        _pass(v, v, _NONE, grid, axis, spans)
    return v


def workspace(grid: PixelGrid, fields: int) -> list[Array]:
    """What `push` writes in. Fresh memory would cost a third as much as the transform."""
    turned = aligned((fields, grid.shape[0], len(grid.columns)))
    return [turned, *(aligned((fields, *grid.local_shape)) for _ in grid.shape)]


def push(u: Array, measure: Measure, work: list[Array] | None = None) -> tuple[Array, Array]:
    """⟨μ, soft(u)⟩ for each field, and its gradient in u, which is μ pushed forward. Collective."""
    grid, spans, lines = measure.grid, measure.spans, measure.grid.turned(u)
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


def _pass(u: Array, v: Array, masses: Array, grid: PixelGrid, axis: int, spans: Spans | None) -> Array:
    n, outer, inner = u.shape[axis + 1], prod(u.shape[: axis + 1]), prod(u.shape[axis + 2 :])
    is_last = axis + 2 == u.ndim
    groups, layout = (prod(u.shape[:-2]), (u.shape[-2], n, 1)) if is_last else (outer, (inner, 1, inner))
    wanted = np.tile([0, n], (outer, 1)) if spans is None else spans[axis]
    sharpness, blocks = float(grid.sharpness[axis]), -(-n // BLOCK)
    fixed = (u.reshape(-1), v.reshape(-1), masses.reshape(-1), wanted, layout, sharpness, table(sharpness))
    bundles = groups * -(-layout[0] // WIDTH)

    def run(part: slice) -> None:
        scratch = (np.arange(float(n)), packs(4, BLOCK * (blocks + 1)), np.empty((blocks + 1, 2), dtype=np.int64))
        call(soft_maximum, *fixed, *scratch, part.start, part.stop)

    grid.split(run, bundles, 2 * u.size)
    return v
