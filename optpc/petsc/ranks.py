"""The ranks of a communicator: sums over them, and failures that all of them share."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import numpy as np

from optpc.extras import require
from optpc.linalg.operators import ALONE, Processes, Summable


class MpiRanks(Processes):
    def __init__(self, comm: Any) -> None:
        self._mpi = require("mpi4py.MPI", "petsc")
        self.comm, self.count, self.rank = comm, comm.size, comm.rank

    def _reduce(self, local: Any, operation: Any) -> Any:
        values = np.array(local, np.result_type(local, float), order="C", ndmin=1)
        self.comm.Allreduce(self._mpi.IN_PLACE, values, operation)
        return values if np.ndim(local) else values.item()

    def sum(self, local: Summable) -> Summable:
        return cast(Summable, self._reduce(local, self._mpi.SUM))

    def min(self, local: float) -> float:
        # What MPI makes of a NaN differs from rank to rank, and then their branches would too.
        return float(self._reduce(-np.inf if np.isnan(local) else local, self._mpi.MIN))

    def gather(self, local: Any) -> list[Any]:
        return cast("list[Any]", self.comm.allgather(local))

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        first = int(self.min(self.count if failure is None else self.rank))
        if first < self.count:
            shared = self.comm.bcast(_portable(failure), root=first)
            try:
                raise failure if failure is not None and self.rank == first else shared
            finally:
                # A cycle through this frame would keep the user's Mat until a collection, which
                # comes at another time on each rank. Garbage on one alone hangs PetscFinalize.
                del failure, shared

    def generator(self, seed: np.random.Generator) -> np.random.Generator:
        return np.random.default_rng([int(seed.integers(2**62)), self.rank])


def _portable(error: Exception | None) -> Exception | None:
    """The error as another rank would receive it, or its words if it cannot travel."""
    try:
        return cast("Exception | None", pickle.loads(pickle.dumps(error)))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@contextmanager
def ranks_of(petsc_comm: Any) -> Iterator[Processes]:
    """The ranks of a PETSc communicator, on a copy where our messages meet no one else's."""
    if petsc_comm.size == 1:
        yield ALONE
        return
    require("mpi4py.MPI", "petsc")
    comm = petsc_comm.tompi4py().Dup()
    try:
        yield MpiRanks(comm)
    finally:
        comm.Free()
