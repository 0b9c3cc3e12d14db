"""Plain transport along given arcs, by POT's network simplex."""

import os
import sys
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from fenicsbary.arrays import Array, Indices

_FRAMEWORKS = [f"POT_BACKEND_DISABLE_{name}" for name in ("PYTORCH", "JAX", "CUPY", "TENSORFLOW")]
_LOADING = threading.Lock()
# Round-off in the masses leaves flows of up to about this, which may go far and cost more than all the rest.
_SLIVER = 1e-13


def network_simplex(a: Array, b: Array, i: Indices, j: Indices, costs: Array) -> tuple[Array, Array]:
    """The flows on the arcs from i to j, and the potentials u. Both sides have a mass of 1, and no cost is negative.

    The arcs are in lexical order, and can carry all the mass.
    """
    from scipy.sparse import coo_array

    with _LOADING:
        emd = _emd()
    # Sums of whole numbers are exact, so that the simplex cannot cycle. Its largest is a cost times the nodes.
    unit = (costs.max() or 1.0) * (len(a) + len(b)) / 2.0**50
    matrix = coo_array((np.rint(costs / unit) + 1, (i, j)), (len(a), len(b)))
    plan, log = emd(a, b, matrix, numItermax=2**62, log=True, center_dual=False)
    if log["warning"]:
        raise RuntimeError(f"POT's network simplex failed: {log['warning']}")
    flows, used = np.zeros(len(i)), plan.tocoo()
    flows[np.searchsorted(i * len(b) + j, used.row.astype(np.int64) * len(b) + used.col)] = used.data
    flows[flows < np.minimum(_SLIVER, 1e-3 * np.minimum(a[i], b[j]))] = 0
    return flows, unit * (log["u"] - np.median(log["u"]))


@cache
def _emd() -> Callable[..., Any]:
    """Importing POT imports every framework that is installed, which takes seconds and starts their threads.

    So this takes a copy without them, and leaves no trace of it: the user's own `import ot` gets a whole one.
    """
    added = [] if "ot" in sys.modules else [name for name in _FRAMEWORKS if name not in os.environ]
    os.environ.update(dict.fromkeys(added, "1"))
    try:
        from ot import emd
    finally:
        for name in added:
            del os.environ[name]
        for name in [name for name in list(sys.modules) if added and name.partition(".")[0] == "ot"]:
            del sys.modules[name]
    return emd  # type: ignore[no-any-return]
