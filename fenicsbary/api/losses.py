"""The loss and its gradients on NumPy arrays. `fenicsbary.torch` and `fenicsbary.jax` hand them to their frameworks."""

from collections.abc import Mapping, Sequence
from math import prod
from threading import Lock
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
import dolfinx

from fenicsbary.api.batches import batch_config
from fenicsbary.api.functions import _communicator
from fenicsbary.arrays import Array
from fenicsbary.batches import each_note_once, solve_pairs
from fenicsbary.errors import InputError
from fenicsbary.runtime.ranks import agreeing

# A framework may evaluate two losses side by side. Each takes all threads, and MPI's calls must come one at a time.
_one_at_a_time = Lock()
_notes: set[str] = set()  # that have been logged; each step of training would repeat them


def batch_size(a: Sequence[int], b: Sequence[int]) -> int:
    """From the shapes of the two arguments."""
    shapes = f"a has the shape {tuple(a)}, and b has {tuple(b)}"
    if min(len(a), len(b)) < 2:
        raise InputError(f"{shapes}.\n  The first axis is the batch: for a single density, write a[None].")
    if tuple(a[1:]) != tuple(b[1:]):
        raise InputError(f"{shapes}.\n  Give both as (batch, *grid) on the same grid, or as (batch, vertices).")
    if a[0] != b[0] and 1 not in (a[0], b[0]):
        raise InputError(f"{shapes}.\n  Give batches of the same length, or one of length 1 to hold for all.")
    return b[0] if a[0] == 1 else a[0]


def loss_and_gradients(
    a: NDArray[Any],
    b: NDArray[Any],
    axes: int,
    ends: Sequence[int],
    options: Mapping[str, Any],
    most_threads: int | None = None,
) -> list[Array]:
    """Each pair's objective, and then its gradients in these `ends`: 0 for a, and 1 for b.

    The last `axes` are those of one density, and the others are broadcast. `options` has the domain too.
    """
    grid, batches, options = a.shape[-axes:], (a.shape[:-axes], b.shape[:-axes]), dict(options)
    counts, domain, comm = list(map(prod, batches)), options.pop("domain"), options.pop("comm", None)
    places = np.broadcast_arrays(*(np.arange(count).reshape(batch) for count, batch in zip(counts, batches)))
    if not places[0].size:
        return [np.zeros(places[0].shape), *(np.zeros(places[0].shape + grid) for _ in ends)]
    # In training on several ranks, each has a batch of its own.
    comm = _communicator(MPI.COMM_SELF if comm is None and not isinstance(domain, dolfinx.mesh.Mesh) else comm, domain)
    with _one_at_a_time, each_note_once(_notes):
        with agreeing(comm):
            config, _ = batch_config({"a": a.reshape(-1, *grid), "b": b.reshape(-1, *grid)}, domain, options)
        pairs = np.column_stack([places[0].ravel(), places[1].ravel() + counts[0]])
        found = solve_pairs(config, pairs, comm, True, ends, most_threads)
    return [found.objectives.reshape(places[0].shape), *(g.reshape(places[0].shape + grid) for g in found.gradients)]
