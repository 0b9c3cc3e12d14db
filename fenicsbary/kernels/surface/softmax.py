"""v(x) = log Σ_y K(x, y) exp(u(y)), for a sparse K in blocks of eight by eight.

The exponents span thousands over a whole surface, but little among the eight neighbouring nodes of a group. So each
group has a shift of its own, and a block is a small dense product with one factor for the difference of two shifts.
"""

import math
from typing import Any

import numpy as np

from fenicsbary.kernels.elementary import log, truncated_exp
from fenicsbary.kernels.jit import kernel, subroutine
from fenicsbary.kernels.lanes import WIDTH, any_lane, formula, load, splat, store, widened
from fenicsbary.kernels.pixels.softmax import VOID

# K is stored times e^SCALE, so that single precision holds it down to e^−170.
SCALE, DEEPEST = 85.0, 170.0
# Shifts are multiples of this, so that the factors come from a table. A group beyond the table's end adds nothing.
_STEP = 8.0
FACTORS = np.exp(-_STEP * np.arange(50))

_weight = formula(lambda u, shift: (u - shift > -400.0).select(truncated_exp((u - shift).at_least(-400.0), 10), 0.0))
_add_product = formula(lambda total, a, b: total + a * b)
_logarithm = formula(lambda total, shift, after: log(total.at_least(1e-250)) + (shift - SCALE) + after)
_has_underflowed = formula(lambda total, after: (total < 1e-130) & (after > VOID / 2))
_gaussian = formula(lambda cost: (cost < DEEPEST).select(truncated_exp(SCALE - cost.at_most(DEEPEST), 10), 0.0))


@kernel
def exponentials(u: Any, weights: Any, shifts: Any) -> None:
    """`weights` gets exp(u − shift), both (group, lane), and `shifts` (group,) gets the shifts in steps."""
    for group in range(len(shifts)):
        top = u[group, 0]
        for lane in range(1, WIDTH):
            top = max(top, u[group, lane])
        shifts[group] = np.ceil(top / _STEP)
        store(weights, group, _weight(load(u, group), _STEP * shifts[group]))


@kernel
def soft_maximum(
    first: Any, columns: Any, blocks: Any, u: Any, weights: Any, shifts: Any, after: Any, v: Any, begin: int, end: int
) -> None:
    """Groups `begin` to `end` of `v` (field, group, lane), with `after` (group, lane) added.

    The blocks (block, y, x) of a group start at its entry of `first`. `u` is (field, column, lane), and `weights` and
    `shifts` are its `exponentials`.
    """
    for group in range(begin, end):
        for field in range(len(v)):
            top, total = VOID, splat(0.0)
            for block in range(first[group], first[group + 1]):
                top = max(top, shifts[field, np.uint32(columns[block])])
            for block in range(first[group], first[group + 1]):
                column = np.uint32(columns[block])
                gap = top - shifts[field, column]
                if not gap < len(FACTORS):
                    continue
                even = odd = splat(0.0)
                for y in range(0, WIDTH, 2):
                    even = _add_product(even, widened(load(blocks, WIDTH * block + y)), weights[field, column, y])
                    odd = _add_product(odd, widened(load(blocks, WIDTH * block + y + 1)), weights[field, column, y + 1])
                total = _add_product(total, even + odd, FACTORS[np.uint32(gap)])
            store(v, (field, group), _logarithm(total, _STEP * top, load(after, group)))
            if any_lane(_has_underflowed(total, load(after, group))):
                for x in range(WIDTH):
                    value = _on_its_own(columns, blocks, u[field], first[group], first[group + 1], x)
                    v[field, group, x] = value + after[group, x]


def _on_its_own(columns: Any, blocks: Any, u: Any, start: int, stop: int, x: int) -> float:
    """For a node that sees only values far below its group's largest, as one does beside a cliff in the potential."""
    top, total = VOID, 0.0
    for block in range(start, stop):
        for y in range(WIDTH):
            if blocks[block, y, x] > 0:
                top = max(top, u[columns[block], y])
    for block in range(start, stop):
        for y in range(WIDTH):
            if blocks[block, y, x] > 0 and u[columns[block], y] - top > -DEEPEST - 20:
                total += blocks[block, y, x] * math.exp(u[columns[block], y] - top)
    return top + math.log(total) - SCALE if total > 0 else VOID


_on_its_own = subroutine(_on_its_own, inline=False)


@kernel
def to_kernel(
    own: Any, order: Any, other: Any, partners: Any, costs: Any, scale: float, out: Any, work: Any, begin: int, end: int
) -> None:
    """Blocks of K from the mean of the distances measured from either end, which makes K exactly symmetric.

    Block i comes from `own[order[i]]` and the transpose of `other[partners[i]]`. The cost is that mean squared, times
    `costs` interpolated linearly at `scale` times the mean. `work` is scratch for one block.
    """
    for block in range(begin, end):
        for y in range(WIDTH):
            for x in range(WIDTH):
                distance = (np.float64(own[order[block], y, x]) + np.float64(other[partners[block], x, y])) / 2
                place = min(scale * distance, len(costs) - 2.0)
                below = np.uint32(place)
                work[y, x] = distance**2 * (costs[below] + (place - below) * (costs[below + 1] - costs[below]))
        for y in range(WIDTH):
            store(work, y, _gaussian(load(work, y)))
            for x in range(WIDTH):
                out[block, y, x] = work[y, x]
