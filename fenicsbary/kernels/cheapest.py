"""For each point x, the points y with the least c(x, y) − v(y). The least of all is the c-transform of v.

The y come in chunks that lie close together, and on each chunk v lies below a known plane. Since c(x, y) ≥ |x − y|²,
that bounds the whole chunk from below, and most are passed over.
"""

import math
from typing import Any

from fenicsbary.kernels.jit import kernel, subroutine


@subroutine
def _least(offset: float, half: float, slope: float) -> float:
    """The least of (offset − t)² − slope t over |t| ≤ half."""
    t = min(max(offset + slope / 2, -half), half)
    return (offset - t) ** 2 - slope * t


@kernel
def cheapest(
    x: Any, y: Any, v: Any, chunks: Any, size: int, periods: Any, price: float, found: Any, values: Any
) -> None:
    """Fills the numbers `found` (x, k) and their `values`, least first. Both keep what they hold where none is less.

    Points have three coordinates, within one of the `periods`, which are infinite between walls. `chunks` has for each
    `size` of the y their box's centre and half sides, and the plane's slopes and height. `price` is 4/α.
    """
    last, first = values.shape[1] - 1, 0
    for i in range(len(x)):
        worst = values[i, last]
        for step in range(len(chunks)):
            chunk = first + step - (len(chunks) if first + step >= len(chunks) else 0)
            bound = -chunks[chunk, 9]
            for a in range(3):
                offset, half, slope = x[i, a] - chunks[chunk, a], chunks[chunk, 3 + a], chunks[chunk, 6 + a]
                least = _least(offset, half, slope)
                if periods[a] < math.inf:
                    least = min(least, _least(offset - math.copysign(periods[a], offset), half, slope))
                bound += least
            if bound >= worst:
                continue
            for j in range(chunk * size, min((chunk + 1) * size, len(y))):
                cost = 0.0
                for a in range(3):
                    gap = abs(x[i, a] - y[j, a])
                    cost += min(gap, periods[a] - gap) ** 2
                if price < math.inf:
                    square = cost / price  # of the angle. The cost's series in it has positive terms only.
                    if square >= math.pi**2 / 4 or cost * (1 + square * (1 / 6 + square * 2 / 45)) - v[j] >= worst:
                        continue
                    cost = price * math.log1p(math.tan(math.sqrt(square)) ** 2)
                value, k = cost - v[j], last
                if value < worst:
                    while k and values[i, k - 1] > value:
                        values[i, k], found[i, k] = values[i, k - 1], found[i, k - 1]
                        k -= 1
                    values[i, k], found[i, k] = value, j
                    worst = values[i, last]
        # The next x is a neighbour, so a search that starts here soon has good values to beat.
        first = max(found[i, 0], 0) // size
