"""The exchange of ghost rows: those rows of a block that a rank needs and another one owns."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from optpc.linalg.arrays import Array, DenseOrSparse


class Halo:
    """Messages between neighbouring ranks, for blocks of any width and precision.

    `ghosts` are the sorted global numbers of the rows that this rank needs, and rank r owns
    the rows from ``ranges[r]`` up to ``ranges[r + 1]``.
    """

    def __init__(self, comm: Any, ghosts: Array, ranges: Array) -> None:
        self._comm, self._count = comm, len(ghosts)
        cuts = ghosts.searchsorted(ranges)
        needed = np.diff(cuts).astype(np.int64)
        owed = np.empty_like(needed)
        comm.Alltoall(needed, owed)
        self._owners = {int(r): slice(cuts[r], cuts[r + 1]) for r in np.flatnonzero(needed)}
        self._borrowers = {int(r): np.empty(owed[r], np.int64) for r in np.flatnonzero(owed)}
        asked = {r: ghosts[part].astype(np.int64) - ranges[r] for r, part in self._owners.items()}
        self._start(asked, self._borrowers)()

    def _start(self, outgoing: dict[int, Array], incoming: dict[int, Array]) -> Callable[[], None]:
        requests = [self._comm.Irecv(buffer, rank) for rank, buffer in incoming.items()]
        requests += [self._comm.Isend(buffer, rank) for rank, buffer in outgoing.items()]

        def finish() -> None:
            for request in requests:
                request.Wait()

        return finish

    def restricted(self, kept: Array) -> Halo:
        """The halo once this rank has left out some of its rows, which no other rank needs."""
        halo, numbers = copy(self), np.cumsum(kept) - 1
        halo._borrowers = {rank: numbers[rows] for rank, rows in self._borrowers.items()}
        return halo

    def fetch(self, block: Array) -> Callable[[], Array]:
        """Start to fetch the ghost rows of a block. The function returned waits for them."""
        ghosts = np.empty((self._count, *block.shape[1:]), block.dtype)
        finish = self._start(
            {rank: block.take(rows, axis=0) for rank, rows in self._borrowers.items()},
            {rank: ghosts[part] for rank, part in self._owners.items()},
        )

        def wait() -> Array:
            finish()
            return ghosts

        return wait

    def columns_of_others(self, ghost: DenseOrSparse, count: int) -> list[DenseOrSparse]:
        """Send each owner its columns of `ghost`. Returns the other ranks' rows in our `count`."""
        outgoing = [None] * self._comm.size
        for rank, part in self._owners.items():
            outgoing[rank] = ghost[:, part]
        arrived = self._comm.alltoall(outgoing)
        parts = [(arrived[rank], columns) for rank, columns in self._borrowers.items()]
        return [
            sp.csr_array((rows.data, columns[rows.indices], rows.indptr), (rows.shape[0], count))
            for rows, columns in parts
        ]

    def give_back(self, ghosts: Array, block: Array, combine: np.ufunc = np.add) -> None:
        """Combine each rank's values for its ghost rows into their owners' rows of `block`."""
        ghosts = np.ascontiguousarray(ghosts, block.dtype)
        arrived = {
            rank: np.empty((len(rows), *block.shape[1:]), block.dtype)
            for rank, rows in self._borrowers.items()
        }
        self._start({rank: ghosts[part] for rank, part in self._owners.items()}, arrived)()
        for rank, rows in self._borrowers.items():
            block[rows] = combine(block[rows], arrived[rank])
