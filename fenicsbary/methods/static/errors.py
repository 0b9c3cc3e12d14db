"""What finer pixels would change of a barycenter, in L1."""

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.static.pixels.coupling import Coupling, carried, in_runs, moved
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.stencils import pooled
from fenicsbary.runtime.ranks import allreduce


def disagreement(coupling: Coupling, grid: PixelGrid, weights: Array, shape: tuple[int, ...]) -> float:
    """Between the barycenter and the inputs' pixels moved onto it as boxes, on a grid of that `shape`. Collective.

    The two agree on what is smooth or moves by whole pixels. At an edge the first is too sharp, the second too soft.
    """
    start, end, is_torn = coupling.start, coupling.end, coupling.forward(grid).is_torn
    rest = np.tensordot(weights, carried(grid, end, start.masses * is_torn), 1) - end.masses
    whole = _arrived(coupling, grid, weights, start.masses, shape)
    coarse = PixelGrid(shape, grid.lengths, grid.comm)
    whole[coarse.mine] += pooled(rest, grid, coarse)[0]
    return _norm(grid, whole)


def ambiguity(coupling: Coupling, grid: PixelGrid, weights: Array, pixels: PixelGrid) -> float:
    """What it would change if the inputs were flat in their own `pixels`, which `grid` cuts. Collective."""
    sloped = coupling.start.masses
    change = sloped - pooled(pooled(sloped, grid, pixels), pixels, grid)
    return _norm(grid, _arrived(coupling, grid, weights, change * (sloped > 0), pixels.shape))


def _arrived(coupling: Coupling, grid: PixelGrid, weights: Array, masses: Array, shape: tuple[int, ...]) -> Array:
    boxes, out = coupling.forward(grid), np.zeros((len(weights), 1, *shape))
    moved(grid, boxes, lambda i: masses[i] * ~boxes.is_torn[i], 1, out)
    return np.tensordot(weights, out[:, 0], 1)


def _norm(grid: PixelGrid, partial: Array) -> float:
    return float(allreduce(grid.comm, np.abs(in_runs(grid.comm, partial.ravel(), grid.comm.size > 1)).sum()))
