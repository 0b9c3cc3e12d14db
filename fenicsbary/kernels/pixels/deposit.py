"""Moving pixels as boxes, and sharing each among the pixels that it then covers."""

import math
from typing import Any

from fenicsbary.kernels.jit import kernel, subroutine


@subroutine
def _faces(before: float, shift: float, after: float) -> tuple[float, float]:
    """The shifts of a pixel's two faces, from those of its centre and its neighbours', which are NaN if empty.

    Neighbours agree on their common face, so the boxes tile and leave no moiré. They part where the map tears.
    """
    low, high = shift - before, after - shift
    if low != low:
        low = min(high, 1.0) if high == high else 0.0
    if high != high:
        high = min(low, 1.0)
    low, high = min(low, 1 + 2 * max(high, 0.0)), min(high, 1 + 2 * max(low, 0.0))
    return shift - max(low, -1.0) / 2, shift + max(high, -1.0) / 2


@subroutine
def _tilt(before: float, mass: float, after: float) -> float:
    """Half the slope of the mass across a pixel, over its mean. It makes no new extremum, and is 0 beside a NaN."""
    low, high = mass - before, after - mass
    if not low * high > 0:
        return 0.0
    return math.copysign(min(abs(low + high) / 4, min(abs(low), abs(high))), low) / mass


@subroutine
def _within(x: float, low: float, high: float) -> float:
    """Also for a NaN, which must not become an index."""
    return min(x, high) if x > low else low


@kernel
def deposit(masses: Any, shifts: Any, t: float, axes: Any, out: Any, cover: Any, box: Any) -> None:
    """Add `masses` (x, y, z), moved by t times their `shifts`, to out[0]; and mass times shift to the rest of `out`.

    A plane has one x. `shifts` (axis, pixel) is flat, with a rim of one pixel, and has the pixels' whole masses as its
    last row. `axes` has for x, y and z the stride of `shifts`, the place of `masses` in their grid, that grid's
    length, and whether it is periodic. `out` may have fewer, larger pixels.
    """
    flat, own = 4 - len(shifts), shifts[-1]
    box[0, 0], box[0, 1], cover[0, 0] = 0, 1, 1.0
    for i in range(masses.shape[0]):
        for j in range(masses.shape[1]):
            for k in range(masses.shape[2]):
                mass, index = masses[i, j, k], (i, j, k)
                if mass == 0:
                    continue
                at = (i + 1) * axes[0, 0] + (j + 1) * axes[1, 0] + k + 1
                for a in range(flat, 3):
                    stride, x, n, count = axes[a, 0], axes[a, 1] + index[a], axes[a, 2], out.shape[a + 1]
                    low, high = _faces(
                        shifts[a - flat, at - stride], shifts[a - flat, at], shifts[a - flat, at + stride]
                    )
                    # On a periodic axis the box starts within the first turn, and may reach into the `spare` one.
                    spare = count * axes[a, 3]
                    if spare:
                        x -= n * math.floor(_within(x + t * low, -1e9, 1e9) / n)
                    else:  # Mass that stays by a wall stays on it.
                        low = 0.0 if x == 0 and low < 0.5 else low
                        high = 0.0 if x == n - 1 and high > -0.5 else high
                    low = _within((x + t * low) * (count / n), 0.0, count - 1e-6)
                    high = _within((x + 1 + t * high) * (count / n), low + 5e-7, low + count if spare else float(count))
                    first, share = int(low), 1 / (high - low)
                    # A negative index counts from the end, which wraps the box round.
                    box[a, 0], box[a, 1] = first - spare, min(int(high) + 1, count + spare) - first
                    tilt, below = _tilt(own[at - stride], own[at], own[at + stride]), 0.0
                    for m in range(box[a, 1]):
                        part = min((first + m + 1 - low) * share, 1.0)
                        part -= tilt * part * (1 - part)
                        cover[a, m], below = max(part - below, 0.0), part
                for field in range(len(out)):
                    amount = mass * shifts[field - 1, at] if field else mass
                    for p in range(box[0, 1]):
                        for q in range(box[1, 1]):
                            part = amount * cover[0, p] * cover[1, q]
                            for r in range(box[2, 1]):
                                out[field, box[0, 0] + p, box[1, 0] + q, box[2, 0] + r] += part * cover[2, r]
