"""Records of varying length that stand end to end, found without a loop over them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fenicsbary.arrays import Indices

_WINDOW = 2**15  # stays in the cache


def runs(starts: Indices, sizes: Indices, step: int = 1) -> Indices:
    """The indices of `sizes` items from each of `starts`, end to end."""
    return np.repeat(starts - step * (np.cumsum(sizes) - sizes), sizes) + step * np.arange(sizes.sum())


def chain(start: int, end: int, following: Callable[[Indices], Indices], count: int | None = None) -> Indices:
    """Where each record begins, and where the last ends: `count` of them, or all up to `end`.

    `following` tells where a record would end if one began at each of some places. Its jumps are doubled in turn.
    """
    found, total = [], 0
    while start < end and (count is None or total < count):
        places = np.arange(start, min(start + _WINDOW, end))
        ends = np.maximum(following(places), places + 1)
        jump, path = np.append(np.minimum(ends - start, len(places)), len(places)), np.zeros(1, np.int64)
        while path[-1] < len(places):
            path, jump = np.append(path, jump[path]), jump[jump]
        path = path[path < len(places)]
        found.append(places[path])
        start, total = int(ends[path[-1]]), total + len(path)
    bounds = np.hstack([*found, start])[: None if count is None else count + 1]
    if bounds[-1] > end or len(bounds) <= (count or 0):
        raise ValueError("it ends before the elements that it declares")
    return bounds


def integers(values: NDArray[np.generic]) -> Indices:
    if ((whole := values.astype(np.int64)) != values).any():
        raise ValueError("a count or a vertex number is not a whole number")
    return whole
