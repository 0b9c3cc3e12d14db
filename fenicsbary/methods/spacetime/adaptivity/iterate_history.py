"""Earlier iterates of ϱ, which show how far the iteration has yet to go.

Where densities vanish, small residuals do not bound the error of ϱ. So a run keeps ϱ at a few sample iterations, and
the error is extrapolated from how far ϱ has moved between them.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.domain.points import GaussPoints

# ϱ⁺ (cell, point) at each sample iteration that is kept.
IterateHistory = Mapping[int, Array]


class Movement(NamedTuple):
    """How far ϱ has moved by iteration k, in L1 and for a mass of 1."""

    late: float  # from the sample iteration nearest to k/2 until k
    early: float  # from that nearest to k/4 until that nearest to k/2
    span: float  # k over the sample iteration nearest to k/2


def is_sampled(count: int) -> bool:
    """Whether this is a sample iteration. There are three in each doubling of the count: 16, 20, 25, 32 and so on."""
    return count == round(2 ** (round(3 * math.log2(count)) / 3))


def extended(iterates: IterateHistory, count: int, varrho: Array) -> IterateHistory:
    """With ϱ⁺ at this iteration, and without the iterates from before a fifth of it, which are no longer needed."""
    return {sample: values for sample, values in iterates.items() if 5 * sample >= count} | {count: varrho}


def movement(iterates: IterateHistory, count: int, varrho: Array, points: GaussPoints) -> Movement:
    """`varrho` is ϱ⁺ at iteration `count`. Until there are two earlier samples, no movement is known. Collective."""
    if len(samples := [sample for sample in iterates if sample < count]) < 2:
        return Movement(0.0, 0.0, 2.0)
    half = min(samples[1:], key=lambda sample: abs(math.log(2 * sample / count)))
    quarter = min((sample for sample in samples if sample < half), key=lambda sample: abs(math.log(2 * sample / half)))
    late, early, mass = points.integrate(np.abs([varrho - iterates[half], iterates[half] - iterates[quarter], varrho]))
    return Movement(float(late / (mass or 1)), float(early / (mass or 1)), count / half)
