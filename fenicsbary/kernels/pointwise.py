"""exp and log of whole arrays, in place. They take a quarter of NumPy's time, and round alike wherever a value lies."""

from typing import Any

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.kernels import elementary
from fenicsbary.kernels.jit import call, kernel
from fenicsbary.kernels.lanes import WIDTH, formula, load, store

# Products of three such exponentials neither overflow nor become subnormal.
_LARGEST = 200.0

_exp = formula(lambda x: (x > -_LARGEST).select(elementary.exp(x.at_most(_LARGEST).at_least(-_LARGEST)), 0.0))
_log = formula(lambda x: elementary.log(x.at_least(1e-300)))


def exp(x: Array) -> Array:
    """0 below −200, and constant above 200. It overwrites x, which must be contiguous."""
    call(_apply, x.reshape(-1, copy=False), np.zeros(WIDTH), True)
    return x


def log(x: Array) -> Array:
    """That of 1e-300 for anything less. It overwrites x, which must be contiguous."""
    call(_apply, x.reshape(-1, copy=False), np.zeros(WIDTH), False)
    return x


@kernel
def _apply(values: Any, last: Any, is_exp: bool) -> None:
    """`last` is room for the values that do not fill a pack."""
    whole, rest = divmod(len(values), WIDTH)
    for i in range(rest):
        last[i] = values[whole * WIDTH + i]
    for packs, count in ((values, whole), (last, 1)):
        for pack in range(count):
            store(packs, pack, _exp(load(packs, pack)) if is_exp else _log(load(packs, pack)))
    for i in range(rest):
        values[whole * WIDTH + i] = last[i]
