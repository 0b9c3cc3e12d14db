"""The finest grid of a solve: the pixels are cut where they are too coarse for the transport."""

from functools import lru_cache
from math import ceil, prod

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.static.circle import exact
from fenicsbary.methods.static.line import Distribution
from fenicsbary.methods.static.pixels.grid import PixelGrid

# Mass should move by this many pixels, and no pixel is cut into more parts than this along an axis to get there.
_TRAVEL, _PARTS = 3.0, 6
# What cutting may come to at the default accuracy: pixels, and values over all inputs.
_PIXELS, _VALUES = 2**18, 2**21
# Binning moves a sample by about half a pixel, which is 1% of the square of a move of so many.
_SAMPLES_TRAVEL, _SAMPLES_PIXELS = 6.0, 3 * 2**18
_FREE = 2**15  # So many pixels cost no more than fewer.


def squared_up(shape: tuple[int, ...], lengths: tuple[float, ...]) -> tuple[int, ...]:
    """ε is one length for all axes, so long pixels are cut, as far as is affordable."""
    return _cut(shape, lengths, np.inf, max(8 * prod(shape), 4 * _PIXELS))


def can_refine(shape: tuple[int, ...], fields: int, demand: float) -> bool:
    return 2 ** len(shape) * prod(shape) <= _budget(fields, demand)


def refined(
    ends: Array, pixels: PixelGrid, weights: Array, is_distance: bool, demand: float, alpha: float
) -> tuple[int, ...]:
    """The shape to solve on, for masses (end, x, y[, z]). `demand` is the default accuracy over the one wanted."""
    shape, lengths = pixels.shape, pixels.lengths
    side = max(np.divide(lengths, least := squared_up(shape, lengths)))
    travel = _TRAVEL * demand**0.5 * side
    parts = travel / _least_move(ends, pixels, weights, is_distance, alpha, enough=travel)
    if not is_distance:  # By default that is all: curves one pixel wide come out truer if it is not cut.
        parts = max(parts, demand)
    step = side / max(1, ceil(min(parts, _PARTS * max(demand, 1)) - 0.25))
    return max(_cut(shape, lengths, step, _budget(len(weights), demand)), least, key=prod)


def refined_for_samples(
    ends: Array, pixels: PixelGrid, weights: Array, demand: float, alpha: float, spacing: float
) -> tuple[int, ...]:
    """The same for a distance between many samples. They are binned anew, so a pixel need not be cut in whole parts.

    Below half the samples' `spacing` most pixels are empty, and the iteration slows down far more than the error falls.
    """
    from scipy.fft import next_fast_len

    lengths, least = np.array(pixels.lengths), squared_up(pixels.shape, pixels.lengths)
    step = max(_least_move(ends, pixels, weights, True, alpha) / _SAMPLES_TRAVEL, spacing / 2) / demand**0.5
    step = max(step, (lengths.prod() / sample_budget(len(weights), demand)) ** (1 / len(lengths)))
    # The preconditioner's transforms are several times slower for a length with a large prime factor.
    return max(least, tuple(next_fast_len(ceil(length / step), real=True) for length in lengths), key=prod)


def sample_budget(fields: int, demand: float) -> float:
    return min(_SAMPLES_PIXELS, _VALUES / fields) * min(max(demand, 1), 16)


def _least_move(
    ends: Array, pixels: PixelGrid, weights: Array, is_distance: bool, alpha: float, enough: float = np.inf
) -> float:
    """A root mean square. The marginals move no further than the mass. Beyond what is `enough`, it is rough."""
    axes = range(1, ends.ndim)
    marginals, square = [ends.sum(axis=tuple(set(axes) - {axis})) for axis in axes], 0.0
    if is_distance and not any(pixels.periodic):  # Nor do their centres, which are far quicker to find.
        centres = np.array([sums @ np.arange(sums.shape[1]) for sums in marginals]) * pixels.spacing[:, None]
        square = float(((centres[:, : len(weights)] - centres[:, len(weights) :]) ** 2 @ weights).sum())
    if square < enough**2:
        square = 0.0
        for sums, step, is_periodic in zip(marginals, pixels.spacing, pixels.periodic):
            lines = exact(list(map(Distribution.of, sums)), weights, is_distance, sums.shape[1], is_periodic)
            square += 2 * step**2 * float(weights @ lines.costs())
    if alpha:  # Mass then grows rather than travel much further than 1/√α.
        square = min(square, 0.5 / alpha)
    return float(max(square**0.5, 1e-300))


def _budget(fields: int, demand: float) -> float:
    return min(_PIXELS, _VALUES / fields) * min(max(demand, 1) ** 2, 32)


@lru_cache(maxsize=256)
def _cut(shape: tuple[int, ...], lengths: tuple[float, ...], longest: float, most: float) -> tuple[int, ...]:
    """Each pixel in whole parts, no more than `most` in all: about square, and no longer than `longest`."""
    spacing = np.divide(lengths, shape)
    steps = np.geomspace(spacing.max(), min(longest, spacing.min() / 4), 200)[:, None]
    parts = np.unique(np.maximum(np.rint(spacing / steps), 1), axis=0)
    parts = parts[(parts * shape).prod(axis=1) <= max(most, prod(shape))]
    sizes, sides = (parts * shape).prod(axis=1), spacing / parts
    # Along a short side the kernel spans more pixels, and its blur is far slower to take out.
    costs = np.maximum(sizes, _FREE) * (sides.max(axis=1) / sides.min(axis=1)).clip(1.1) ** 6 + sizes / 100
    best = parts[np.argmin(costs * np.maximum(sides.max(axis=1) / longest, 1) ** 12)]
    return tuple(int(k) * n for k, n in zip(best, shape, strict=True))
