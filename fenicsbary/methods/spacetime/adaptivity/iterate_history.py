"""The error that the iteration leaves, from how far the answer has moved lately."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.domain.points import GaussPoints
from fenicsbary.methods.protocols import Record
from fenicsbary.methods.spacetime.stopping import residual

# ϱ⁺ (cell, point) at the marks of the last two doublings of the iteration count.
IterateHistory = Mapping[int, Array]

# Fitted by benchmarks/accuracy.py, on bumps, blocks and caps on lines, squares and triangle meshes.
_SLOWEST, _FASTEST = 0.6, 1.0  # p, where the error falls like k⁻ᵖ; a faster fall is a transient that ends
# The least error for a residual of 1. It counts where a slow error, inherited from a coarser level, has yet to move.
# Residuals measure a misplacement against the way travelled, so that of ϱ is for each of its `widths` along that way.
_OF_BARYCENTER, _OF_DISTANCE = 2.5, 4.0


def is_sampled(count: int) -> bool:
    """Three in each doubling."""
    return count == round(2 ** (round(3 * math.log2(count)) / 3))


def extended(iterates: IterateHistory, count: int, varrho: Array) -> IterateHistory:
    return {sample: values for sample, values in iterates.items() if 5 * sample >= count} | {count: varrho}


def barycenter_error(
    iterates: IterateHistory, history: Sequence[Record], varrho: Array, points: GaussPoints, widths: float
) -> float:
    """With vacuum, small residuals do not bound it. ϱ at k/4, k/2 and k gives p and the way left. Collective."""
    count, floor = len(history), _OF_BARYCENTER * (2 + widths) * _residual(history)
    if len(samples := [sample for sample in iterates if sample < count]) < 2:
        return min(2 * floor, 1.0)
    half = min(samples[1:], key=lambda sample: abs(math.log(2 * sample / count)))
    quarter = min((sample for sample in samples if sample < half), key=lambda sample: abs(math.log(2 * sample / half)))
    late, early, mass = points.integrate(np.abs([varrho - iterates[half], iterates[half] - iterates[quarter], varrho]))
    order = min(max(math.log2(early / late), _SLOWEST), _FASTEST) if early and late else _SLOWEST
    return min(max(late / ((count / half) ** order - 1) / (mass or 1), floor), 1.0)


def distance_error(history: Sequence[Record], energy: float) -> float:
    """The objective swings about its limit, so its range over the latter half bounds what is left."""
    swing = np.ptp([record.objective for record in history[len(history) // 2 :]] or [0])
    return min(max(float(swing) / (2 * energy or 1), _OF_DISTANCE * _residual(history)), 1.0)


def _residual(history: Sequence[Record]) -> float:
    return residual(history[-1]) if history else 1.0
