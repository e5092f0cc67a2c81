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

# PETSc gives these prefixes to the solvers that it puts on a part of a communicator.
_NESTED = ("sub_", "telescope_", "redundant_")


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


def serves_some_ranks(pc: Any) -> bool:
    """Whether the PC is a part of one on more ranks, which an exception would leave waiting."""
    from petsc4py import PETSc

    prefix = prefix_of(pc)
    return pc.comm.size < PETSc.COMM_WORLD.size and any(part in prefix for part in _NESTED)


def report_failure(pc: Any, error: Exception) -> None:
    if pc.comm.rank == 0:
        name = f"the PC with the prefix {prefix}" if (prefix := prefix_of(pc)) else "the PC"
        print(f"optpc: the set-up of {name} failed: {error}", file=sys.stderr, flush=True)
