"""The part of the direct solve that joins the ranks: nested dissection on the dofs that they share.

A group of consecutive ranks adds up its Schur complements, and eliminates the dofs that no rank outside it has. Then
groups join into larger ones, until one is left. Partitioners number their parts by repeated halving, so consecutive
ranks are neighbours, and a group keeps few dofs. Within a group, each batch of factors goes to another rank.

MUMPS is not used here. With one rank for each factor it took a third longer on 16 ranks, and with the MPICH of the
pip install it can hang if a factor's ranks span two hosts.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy import sparse

from fenicsbary.arrays import Array, Indices
from fenicsbary.kernels.triangular import BATCH, SHIFTS, SIDES
from fenicsbary.methods.spacetime.potential.factors import Factors, aligned_zeros
from fenicsbary.runtime.ranks import exchange
from fenicsbary.runtime.threads import ThreadPool

# So many groups join at a time. Fewer would spread the work better, but each round takes two more exchanges.
_JOINED = 8


class Complement(NamedTuple):
    """One batch's Schur complements on the dofs that a group shares with others."""

    batch: int
    dofs: Indices  # (dof, 3): the global number, and the lowest and the highest rank that have it
    entries: Array  # (entry, lane): the upper triangle, row by row


class Interface:
    """Solves for the dofs that `factors` keeps, which `dofs` describes as in `Complement`. All is collective."""

    def __init__(self, comm: MPI.Intracomm, factors: Factors, dofs: Indices) -> None:
        batches = len(factors.schur_complements)
        parts = [Complement(batch, dofs, entries) for batch, entries in enumerate(factors.schur_complements)]
        rows, span = list(factors.kept_rows), 1
        factors.schur_complements.clear()
        self._rounds: list[_Round] = []
        while span < comm.size:
            span *= _JOINED
            group = range(comm.size)[comm.rank // span * span :][:span]
            # Each round takes other ranks where it can, from the last, since rank 0 has the files to write.
            owners = [group[-1 - (len(self._rounds) * batches + part.batch) % len(group)] for part in parts]
            self._rounds.append(joined := _Round(comm, parts, rows, owners, span, factors.kept_rows.dtype))
            parts, rows = joined.hand_on()

    def solve(self) -> None:
        for joined in self._rounds:
            joined.forward()
        for joined in reversed(self._rounds):
            joined.backward()


class _Round:
    """Sends each of the `parts` to its owner, which joins those of a batch. `rows` has their right-hand sides."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        parts: Sequence[Complement],
        rows: Sequence[NDArray[Any]],
        owners: Sequence[int],
        span: int,
        dtype: np.dtype[Any],
    ) -> None:
        self._comm, self._rows = comm, [rows[n] for n in np.argsort(owners, kind="stable")]
        sent: list[list[Complement]] = [[] for _ in range(comm.size)]
        for part, owner in zip(parts, owners, strict=True):
            sent[owner].append(part)
        received = comm.alltoall(sent)
        self._counts = [np.array([sum(len(part.dofs) for part in some) for some in way]) for way in (sent, received)]
        self._outgoing = np.zeros((self._counts[0].sum(), SIDES, SHIFTS), dtype)
        self._cuts = np.cumsum([0, *map(len, self._rows)]).tolist()
        arrived = [part for some in received for part in some]
        batch_of = np.concatenate([np.zeros(0, int), *(np.full(len(part.dofs), part.batch) for part in arrived)])
        self._sums = [
            _Sum([part for part in arrived if part.batch == batch], batch_of == batch, span, dtype)
            for batch in np.unique(batch_of).tolist()
        ]

    def hand_on(self) -> tuple[list[Complement], list[NDArray[Any]]]:
        """The parts for the next round, and their right-hand sides."""
        parts = [Complement(own.batch, own.kept, own.factors.schur_complements.pop()) for own in self._sums]
        return parts, [own.factors.kept_rows[0] for own in self._sums]

    def forward(self) -> None:
        if self._rows:
            np.concatenate(self._rows, out=self._outgoing)
        self._incoming = exchange(self._comm, self._outgoing, *self._counts).reshape(-1, BATCH)
        for own in self._sums:
            own.b[...] = own.adding @ self._incoming
            own.factors.forward()

    def backward(self) -> None:
        for own in self._sums:
            own.factors.backward()
            self._incoming[own.sources] = own.b[own.places]
        solved = exchange(self._comm, self._incoming, *self._counts[::-1]).reshape(self._outgoing.shape)
        for rows, start in zip(self._rows, self._cuts):
            rows[...] = solved[start : start + len(rows)]


class _Sum:
    """The factors of the sum of `parts`, for a group of `span` ranks. `is_own` marks their rows in the messages."""

    def __init__(self, parts: Sequence[Complement], is_own: NDArray[np.bool_], span: int, dtype: np.dtype[Any]) -> None:
        every = np.concatenate([part.dofs for part in parts])
        _, first, inverse = np.unique(every[:, 0], return_index=True, return_inverse=True)
        _, low, high = every[first].T
        # A dof's turn comes with the smallest group, of 2ⁿ ranks, that holds it alone.
        turn, is_kept = np.frexp(low ^ high)[1], low // span != high // span
        order, size = np.lexsort((high, low, turn, is_kept)), len(first)
        self.batch, self.kept = parts[0].batch, every[first[order[is_kept[order]]]]
        self.sources, self.places = np.flatnonzero(is_own), np.argsort(order)[inverse]
        self.adding = sparse.csr_array((np.ones(len(every), dtype), (self.places, self.sources)), (size, len(is_own)))

        by_part = np.split(self.places, np.cumsum([len(part.dofs) for part in parts])[:-1])
        a, b = np.hstack([own[np.array(np.triu_indices(len(own)))] for own in by_part])
        keys, targets = np.unique(np.maximum(a, b) * size + np.minimum(a, b), return_inverse=True)
        lanes = np.concatenate([part.entries for part in parts]).T
        entries = np.stack([np.bincount(targets, lane) for lane in lanes], axis=1)
        starts = np.searchsorted(keys, size * np.arange(size + 1))
        lower = sparse.csr_matrix((entries[:, 0], keys % size, starts), (size, size))
        rows = aligned_zeros((size, 1, SIDES, SHIFTS), dtype)
        self.b = rows.reshape(size, BATCH)
        self.factors = Factors(
            lower, lambda _, which: entries[which], np.arange(size), len(self.kept), rows, ThreadPool()
        )
