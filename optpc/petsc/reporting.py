"""How a PC's warnings and errors reach the user: once, in PETSc's terms, and with no rank hung."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

from optpc.errors import held_warnings, warn
from optpc.linalg.operators import Processes
from optpc.petsc.ranks import ranks_of
from optpc.petsc.settings import petsc_spelling


def prefix_of(pc: Any) -> str:
    return pc.getOptionsPrefix() or ""


@contextmanager
def speaking_for(pc: Any) -> Iterator[Processes]:
    """The PC's ranks. At the end the first one issues each warning that any of them had."""
    with ranks_of(pc.comm) as ranks, petsc_spelling(prefix_of(pc)):
        with held_warnings() as messages:
            yield ranks
        if ranks.any(bool(messages)):
            distinct = dict.fromkeys(chain.from_iterable(ranks.gather(messages)))
            # A filter may turn a warning into an error.
            with ranks.failing_together():
                for message in distinct if ranks.rank == 0 else ():
                    warn(message)


def fails_as_block(pc: Any, error: Exception) -> bool:
    """Report the error as PETSc's own PCs do, if this one serves one block of several.

    The other blocks cannot be told, so raising would leave them waiting. The caller must apply
    infinities, which reach every rank with the next norm and stop the outer KSP with PC_FAILED.
    """
    from petsc4py import PETSc

    if "sub_" not in prefix_of(pc) or pc.comm.size == PETSc.COMM_WORLD.size:
        return False
    print(f"optpc: the set-up of a block failed: {error}", file=sys.stderr, flush=True)
    pc.setFailedReason(pc.FailedReason.FACTOR_OTHER)
    return True
