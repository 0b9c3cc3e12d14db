"""The errors of plain transport on pixels: what the run measures, and the estimates that follow.

There is no error of time. All densities have a mass of 1, and all functions are collective.
"""

import math
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array
from fenicsbary.methods.error_model import ErrorModel, stated
from fenicsbary.methods.protocols import Errors
from fenicsbary.methods.static.ascent import Ascent, rise_left
from fenicsbary.methods.static.debias import Balance
from fenicsbary.methods.static.dual import Dual
from fenicsbary.methods.static.errors import distance_change
from fenicsbary.methods.static.line import Distribution, Quantiles, quantiles
from fenicsbary.methods.static.pixels.coupling import Coupling, Move, Way, carried, moved
from fenicsbary.methods.static.pixels.geometry import PixelGeometry
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.stencils import cut, pooled
from fenicsbary.runtime.ranks import allreduce


@dataclass(frozen=True)
class BarycenterIndicators:
    """The numbers are L1 norms."""

    debiasing: float  # what as many debiasing steps again would change
    mismatch: float  # by which the inputs, pushed forward, differed when the ascent ended
    disagreement: float  # between the barycenter and the inputs' pixels moved onto it as boxes
    is_cut: bool  # whether the solve cut the inputs' pixels into parts
    ambiguity: float  # what other slopes within those pixels would then change
    binning: float  # what a shift by one pixel would change, if the error is taken in bins of several pixels

    def errors(self, c: ErrorModel) -> Errors:
        iteration = math.hypot(c.static_debiasing * self.debiasing, c.static_mismatch * self.mismatch)
        # Summing the parts of a cut pixel cancels most of the disagreement, but less of the error.
        space = math.hypot(
            (c.static_cut_disagreement if self.is_cut else c.static_disagreement) * self.disagreement,
            c.static_ambiguity * self.ambiguity,
            c.static_binning * self.binning,
        )
        # Two densities of mass 1 differ by 2 at most.
        return Errors(min(iteration, 2.0), 0.0, min(space, 2.0))


@dataclass(frozen=True)
class LineIndicators:
    """L1 norms for a barycenter on a line, which is exact if the inputs are flat within their pixels."""

    slopes: float  # what the slopes that the neighbouring pixels suggest would change
    ambiguity: float  # what the slopes that they leave unknown would change
    binning: float  # as for any barycenter

    def errors(self, c: ErrorModel) -> Errors:
        terms = c.line_slopes * self.slopes, c.line_ambiguity * self.ambiguity, c.line_binning * self.binning
        return Errors(0.0, 0.0, min(math.hypot(*terms), 2.0))


@dataclass(frozen=True)
class DistanceIndicators:
    """Shares of the distance."""

    rise: float  # what the last two steps of the ascent gained
    change: float  # from pixels twice as large; on a line, to sloped pixels half as large
    noise: float  # how far the pixels may misplace the mass on average, if each errs on its own
    edges: float  # the same if all err the same way, as they do along a straight edge

    def errors(self, c: ErrorModel) -> Errors:
        # Two grids can agree by chance, and neither knows more than the inputs' pixels tell. Hence the last two terms.
        terms = c.static_change * self.change, c.static_noise * self.noise, c.static_edges * self.edges
        return Errors(min(c.static_rise * self.rise, 1.0), 0.0, min(math.hypot(*terms), 1.0))


def barycenter_errors(
    coupling: Coupling, state: Balance, weights: Array, pixels: PixelGrid, judged: tuple[int, ...]
) -> Errors:
    """`pixels` are the inputs' own. The error is taken in bins of the shape `judged`, which are larger for samples."""
    grid, binning, visible = state.barycenter.grid, 0.0, 1.0
    assert isinstance(grid, PixelGeometry)
    if judged != pixels.shape:
        shifted = np.diff(coupling.end.masses, prepend=0)
        binning = _binning(shifted, grid, judged)
        # The debiasing steps also move mass by about a pixel, so the bins see the same share of what they change.
        visible = min(binning / float(grid.sums(abs(shifted))[0]), 1.0)
    disagreement, is_cut = _disagreement(coupling, grid, weights, judged), grid.shape != pixels.shape
    ambiguity = _ambiguity(coupling, grid, weights, pixels, judged) if is_cut else 0.0
    return stated(BarycenterIndicators(visible * state.error, state.mismatch, disagreement, is_cut, ambiguity, binning))


def distance_errors(dual: Dual, state: Ascent, coarser: float, pixels: PixelGrid) -> Errors:
    """`coarser` is the objective on the level before, and `pixels` are the inputs' own."""
    objective, grid = dual.objective(state.point), dual.grid
    assert dual.targets and isinstance(grid, PixelGeometry)
    inputs, targets = (pooled(side.masses, grid, pixels) for side in (dual.inputs, dual.targets))
    misplaced = _misplacement(inputs, targets, pixels, math.sqrt(2 * objective / dual.total))
    return stated(DistanceIndicators(rise_left(dual, state), distance_change(objective, coarser), *misplaced))


def line_errors(lines: Quantiles, ends: Array, weights: Array, is_distance: bool, bins: int) -> Errors:
    """`lines` is the answer for the masses `ends` (end, pixel). It is compared with answers on sloped half pixels."""

    def halved(masses: Array) -> Quantiles:
        return quantiles(list(map(Distribution.of, masses)), weights, is_distance, 2 * lines.pixels, lines.turns)

    count, sloped = lines.pixels, halved(cut(ends, 0, 2, lines.turns is not None))
    pixels = PixelGrid((count,), (count,), MPI.COMM_SELF)
    if is_distance:
        cost = float(weights @ lines.costs())
        misplaced = _misplacement(ends[: len(weights)], ends[len(weights) :], pixels, math.sqrt(2 * cost))
        return stated(DistanceIndicators(0.0, distance_change(cost, float(weights @ sloped.costs()) / 4), *misplaced))
    tilted = (ends[..., None] + _unknown_slopes(ends, 1)[..., None] * [-0.25, 0.25]).reshape(len(ends), -1)
    answers = [each.masses(1)[0] for each in (sloped, lines, halved(tilted))]
    first_pixels = np.arange(bins) * count // bins
    binned = [np.add.reduceat(masses, first_pixels * (len(masses) // count)) for masses in answers]
    slopes, ambiguity = abs(np.diff(binned, axis=0)).sum(axis=1).tolist()
    binning = _binning(np.diff(answers[1], prepend=0)[None], pixels, (bins,)) if bins < count else 0.0
    return stated(LineIndicators(slopes, ambiguity, binning))


def _binning(shifted: Array, grid: PixelGrid, judged: tuple[int, ...]) -> float:
    """The expected L1 norm, in the bins `judged`, of what a shift by one pixel changes of a barycenter of samples.

    Only the samples in the pixels at a bin's rim cross into the next bin, and they do so independently.
    """
    bins, at_rim = PixelGrid(judged, grid.lengths, grid.comm), np.divide(judged, grid.shape).sum()
    return float(bins.sums(np.sqrt(at_rim * pooled(shifted**2, grid, bins)))[0])


def _misplacement(inputs: Array, targets: Array, pixels: PixelGrid, distance: float) -> tuple[float, float]:
    """The indicators `noise` and `edges`, for masses (pair, x, y[, z]).

    A pixel's mass is uncertain by about its second difference, unless the other end has the same one there. To move a
    share of the mass across a density's width shifts its centre by that share of the width. The width is taken as the
    reciprocal of the total variation.
    """
    sums = np.zeros(3)
    for axis, side in enumerate(pixels.spacing, start=1):
        ours, theirs = (pixels.turned(stack) if axis == 1 else stack for stack in (inputs, targets))
        bends = np.diff(theirs - ours, 2, axis)
        sums += (bends**2).sum(), abs(bends).sum(), abs(np.diff(theirs + ours, 1, axis, 0, 0)).sum() / side
    squares, norm, variation = (allreduce(pixels.comm, sums) / len(inputs)).tolist()
    return (squares**0.5 / variation / distance, norm / variation / distance) if distance else (0.0, 0.0)


def _disagreement(coupling: Coupling, grid: PixelGeometry, weights: Array, judged: tuple[int, ...]) -> float:
    """The barycenter and the moved boxes agree on what is smooth, and on what moves by whole pixels.

    At an edge the first is too sharp and the second too soft, so their difference is about the error of either. A
    pixel whose mass parts ways cannot move as a box, and follows the transport plan instead.
    """
    start, end, is_torn = coupling.start, coupling.end, coupling.forward(grid).is_torn
    rest = np.tensordot(weights, carried(grid, end, start.masses * is_torn), 1) - end.masses
    bins = PixelGrid(judged, grid.lengths, grid.comm)
    return _norm(grid, _arrived(coupling, grid, weights, start.masses, judged) + bins.to_runs(pooled(rest, grid, bins)))


def _ambiguity(
    coupling: Coupling, grid: PixelGeometry, weights: Array, pixels: PixelGrid, judged: tuple[int, ...]
) -> float:
    """To cut `pixels` into those of `grid`, the solve had to guess the slope within each.

    This takes a sawtooth of the slopes that are unknown, and moves it to the barycenter. After a move by whole pixels
    it cancels, as the error does.
    """
    masses = coupling.start.masses
    own, sawtooth = pixels.whole(pooled(masses, grid, pixels)), np.zeros_like(masses)
    for axis, (count, finer) in enumerate(zip(pixels.shape, grid.shape, strict=True), start=1):
        offsets = ((np.arange(finer) + 0.5) * count / finer % 1 - 0.5)[grid.mine if axis == 1 else slice(None)]
        slopes = pooled(_unknown_slopes(own, axis)[:, pixels.mine], pixels, grid)
        sawtooth += slopes * offsets.reshape(-1, *[1] * (own.ndim - 1 - axis))
    return _norm(grid, _arrived(coupling, grid, weights, sawtooth * (masses > 0), judged))


def _unknown_slopes(masses: Array, axis: int) -> Array:
    """How uncertain the slope within each pixel is: by a fourth difference, but no further than keeps it positive.

    That is small where the neighbours lie on a smooth curve, and largest on a line that is one pixel wide.
    """
    padded = np.pad(masses, [(2, 2) if other == axis else (0, 0) for other in range(masses.ndim)], "edge")
    return (np.diff(padded, 4, axis) / 4).clip(-2 * masses, 2 * masses)


def _arrived(coupling: Coupling, grid: PixelGeometry, weights: Array, masses: Array, shape: tuple[int, ...]) -> Array:
    """The `masses` (input, x, y[, z]), moved as boxes and averaged, on this rank's run of a grid of that `shape`."""
    way = Way(coupling.forward(grid), masses, np.zeros(masses.shape, np.float32))
    return np.asarray(weights @ moved(grid, [Move(way, 1.0, (1.0, 0.0))], shape)[..., 0])


def _norm(grid: PixelGrid, run: Array) -> float:
    return float(allreduce(grid.comm, np.abs(run).sum()))
