"""v(x) = log Σ_y exp(u(y) − s (x − y)²) along lines of pixels, and its adjoint, in time linear in their length.

Eight neighbouring lines make a bundle, one to a lane, and share their windows of y. With p = u − s y², the terms are
p(y) + 2sxy, so the y that matter move to the right as x does, and bisection in x finds them all. Within a tile of 8 x
and 64 y, exp(2sxy) is a fixed table times a factor of x and a factor of y. So a tile takes one exp per y.

A periodic line is continued by a rim at each end, so that the sum runs over the images of each y as well.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fenicsbary.kernels.elementary import log, truncated_exp
from fenicsbary.kernels.jit import kernel, subroutine
from fenicsbary.kernels.lanes import WIDTH, Lanes, any_lane, formula, load, maximum, splat, store

VOID = -1e30  # log 0
BLOCK, TILE = 8, 64
_CUT = 12.0  # Terms this far below the largest may be dropped.
_TRACE = 1e-60  # Less mass than this would end in subnormal numbers, which are slow.


@lru_cache(maxsize=64)
def table(sharpness: float) -> NDArray[np.float64]:
    """(y, x), from the middle of a tile. For s ≤ 1 it stays within e^±221."""
    return np.exp(2 * sharpness * np.outer(np.arange(TILE) - (TILE - 1) / 2, np.arange(BLOCK) - (BLOCK - 1) / 2))


def rim_for(n: int, sharpness: float) -> int:
    """For a periodic line of n pixels. A term beyond the rim is negligible beside that of the nearest image."""
    return BLOCK * math.ceil(math.sqrt(n * n / 4 + _CUT / sharpness) / BLOCK)


def _exp(x: Lanes, floor: float) -> Lanes:
    return (x > floor).select(truncated_exp(x.at_most(230.0), 8), 0.0)


_parabola = formula(lambda u, s, y, wanted: (wanted > 0.0).select((u - s * y * y).at_least(VOID), VOID))
_tilted = formula(lambda p, slope, y: p + slope * y)
_above = formula(lambda a, b: a > b)
_factor_of_y = formula(lambda p, slope, y, top: _exp(p + slope * y - top, -470.0))
_factor_of_x = formula(lambda mass, top, shift, v: mass * _exp(top + shift - v, -260.0))
_logarithm = formula(lambda total, top, shift: log(total) + top + shift)
_log_sum = formula(lambda a, b: a.at_least(b) + log(1 + _exp(-abs(a - b), -40.0)))
_sum = formula(lambda a, b: a + b)
_add_product = formula(lambda total, a, b: total + a * b)
_flushed = formula(lambda mass: (mass > _TRACE).select(mass, 0.0))


@subroutine
def _top(p: Any, slope: float, ys: Any, low: int, high: int) -> Any:
    top = splat(2 * VOID)
    for y in range(low, high):
        top = maximum(top, _tilted(load(p, y), slope, ys[y]))
    return top


@subroutine
def _windows(p: Any, s: float, ys: Any, first: int, last: int, windows: Any) -> bool:
    """The range of y that matters on the lower face of each block from `first` to `last`. False if there is none."""
    low, high, some = 0, len(ys), splat(VOID / 2)
    while low < high and not any_lane(_above(load(p, low), some)):
        low += 1
    while low < high and not any_lane(_above(load(p, high - 1), some)):
        high -= 1
    if low == high:
        return False
    step = 1
    while 2 * step <= last - first + 1:
        step *= 2
    while step:
        for face in range(first + step - 1, last + 1, 2 * step):
            a = windows[face - step, 0] if face - step >= first else low
            b = windows[face + step, 1] if face + step <= last else high
            slope = s * (2 * BLOCK * face - 1)
            least = maximum(_tilted(_top(p, slope, ys, a, b), -_CUT, 1.0), some)
            while a < b - 1 and not any_lane(_above(_tilted(load(p, a), slope, ys[a]), least)):
                a += 1
            while a < b - 1 and not any_lane(_above(_tilted(load(p, b - 1), slope, ys[b - 1]), least)):
                b -= 1
            windows[face, 0], windows[face, 1] = a, b
        step //= 2
    return True


@subroutine
def _forward(p: Any, s: float, ys: Any, block: int, low: int, high: int, r: Any, v: Any) -> None:
    slope = s * (2 * BLOCK * block + BLOCK - 1)
    for start in range(low, high, TILE):
        stop = min(start + TILE, high)
        top = _top(p, slope, ys, start, stop)
        a = b = c = d = e = f = g = h = splat(0.0)
        for y in range(start, stop):
            j, w = y - start, _factor_of_y(load(p, y), slope, ys[y], top)
            a, b = _add_product(a, w, r[j, 0]), _add_product(b, w, r[j, 1])
            c, d = _add_product(c, w, r[j, 2]), _add_product(d, w, r[j, 3])
            e, f = _add_product(e, w, r[j, 4]), _add_product(f, w, r[j, 5])
            g, h = _add_product(g, w, r[j, 6]), _add_product(h, w, r[j, 7])
        x = BLOCK * block
        for total in (a, b, c, d, e, f, g, h):
            value = _logarithm(total, top, _shift(s, x, start))
            store(v, x, value if start == low else _log_sum(value, load(v, x)))
            x += 1


@subroutine
def _adjoint(p: Any, s: float, ys: Any, block: int, low: int, high: int, r: Any, v: Any, mass: Any, out: Any) -> None:
    slope, x, some = s * (2 * BLOCK * block + BLOCK - 1), BLOCK * block, splat(0.0)
    for i in range(BLOCK):
        some = maximum(some, load(mass, x + i))
    if not any_lane(_above(some, 0.0)):
        return
    for start in range(low, high, TILE):
        stop = min(start + TILE, high)
        top = _top(p, slope, ys, start, stop)
        for i in range(BLOCK):  # in the spare block at the end
            factor = _factor_of_x(load(mass, x + i), top, _shift(s, x + i, start), load(v, x + i))
            store(mass, len(mass) - BLOCK + i, factor)
        for y in range(start, stop):
            total = splat(0.0)
            for i in range(BLOCK):
                total = _add_product(total, load(mass, len(mass) - BLOCK + i), r[y - start, i])
            store(out, y, _add_product(load(out, y), total, _factor_of_y(load(p, y), slope, ys[y], top)))


@subroutine
def _shift(s: float, x: int, start: int) -> float:
    return s * ((2 * (x % BLOCK) - (BLOCK - 1)) * (start + (TILE - 1) / 2) - x * x)


def _copy(flat: Any, at: int, lanes: int, apart: int, step: int, low: int, high: int, packs: Any, out: bool) -> None:
    """Pixels `low` to `high` of a bundle, from an array into packs of lanes, or `out` of them."""
    if lanes == WIDTH and apart == 1:
        for y in range(low, high):
            if out:
                store(flat[at + y * step :], 0, load(packs, y))
            else:
                store(packs, y, load(flat[at + y * step :], 0))
        return
    for lane in range(lanes):
        for y in range(low, high):
            place = np.uint64(at + lane * apart + y * step)
            if out:
                flat[place] = packs[np.uint64(y), np.uint64(lane)]
            else:
                packs[np.uint64(y), np.uint64(lane)] = flat[place]


_copy = subroutine(_copy, inline=False)


@kernel
def soft_maximum(
    u: Any,
    v: Any,
    mass: Any,
    spans: Any,
    layout: tuple[int, int, int],
    s: float,
    tilt: float,
    rim: int,
    r: Any,
    ys: Any,
    work: Any,
    windows: Any,
    begin: int,
    end: int,
) -> None:
    """Bundles `begin` to `end` of flat arrays. With no `mass`, v from u; else `mass` is moved from x to y, in place.

    `layout` is the lines in a group, and the strides between lines and between pixels. `spans` (line or group, 2) has
    the range of x that is wanted; outside it v may be VOID, and `mass` is 0. `ys` counts through a line and its
    two rims, which are whole blocks. `tilt` times y is added to u, also on the rims.
    """
    (lines, apart, step), whole = layout, len(ys)
    n = whole - 2 * rim
    p, values, masses, moved = work[0], work[1], work[2], work[3]
    per_group, by_line = (lines + WIDTH - 1) // WIDTH, step == 1
    for bundle in range(begin, end):
        group, line = bundle // per_group, bundle % per_group * WIDTH
        at, lanes = group * lines * n + line * apart, min(WIDTH, lines - line)
        low, high = n, 0
        for lane in range(WIDTH):
            row = group * lines + line + lane if by_line else group
            is_wanted = lane < lanes and spans[row, 0] < spans[row, 1]
            p[whole, lane] = is_wanted
            if is_wanted:
                low, high = min(low, spans[row, 0]), max(high, spans[row, 1])
        first, last, wanted, is_lit = (rim + low) // BLOCK, (rim + high + BLOCK - 1) // BLOCK, load(p, whole), False
        if low < high:
            _copy(u, at, lanes, apart, step, 0, n, p[rim:], False)
            for y in range(rim):
                store(p, rim + n + y, load(p, rim + y))
                store(p, rim - 1 - y, load(p, rim + n - 1 - y))
            for y in range(whole):
                store(p, y, _parabola(_tilted(load(p, y), tilt, ys[y] - rim), s, ys[y], wanted))
            is_lit = _windows(p, s, ys, first, last, windows)
        if len(mass) == 0:
            for x in range(rim, rim + n):
                store(values, x, splat(VOID))
            for block in range(first, last if is_lit else 0):
                _forward(p, s, ys, block, windows[block, 0], windows[block + 1, 1], r, values)
            _copy(v, at, lanes, apart, step, 0, n, values[rim:], True)
        elif is_lit:
            for x in range(len(masses)):
                store(masses, x, splat(0.0))
                store(moved, x, splat(0.0))
            _copy(v, at, lanes, apart, step, low, high, values[rim:], False)
            _copy(mass, at, lanes, apart, step, low, high, masses[rim:], False)
            for block in range(first, last):
                _adjoint(p, s, ys, block, windows[block, 0], windows[block + 1, 1], r, values, masses, moved)
            for y in range(rim):  # From the outside in, since a rim may be longer than the line.
                store(moved, y + n, _sum(load(moved, y + n), load(moved, y)))
            for y in range(whole - 1, rim + n - 1, -1):
                store(moved, y - n, _sum(load(moved, y - n), load(moved, y)))
            for y in range(rim, rim + n):
                store(moved, y, _flushed(load(moved, y)))
            _copy(mass, at, lanes, apart, step, 0, n, moved[rim:], True)
