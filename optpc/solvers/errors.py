"""The advice that `Solver` gives for a matrix that is not positive definite."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from optpc.errors import NotPositiveDefiniteError, WrongSideError

REMEDY = (
    "For a square system that is not positive definite pass least_squares=True, which squares "
    "the condition number, or use SciPy's minres or gmres."
)


class IndefiniteError(NotPositiveDefiniteError):
    """The same finding, with the remedy that `Solver` has for it."""

    def __init__(self, evidence: str) -> None:
        super().__init__(evidence)
        self.remedy = REMEDY


@contextmanager
def our_remedy() -> Iterator[None]:
    """Advise `REMEDY` where the optimiser's errors advise another `side`, which `Solver` lacks."""
    try:
        yield
    except NotPositiveDefiniteError as error:
        raise IndefiniteError(error.evidence) from None
    except WrongSideError as error:
        raise WrongSideError(error.finding, REMEDY) from None
