"""The advice that `Solver` gives for a matrix that is not positive definite."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

from optpc.errors import NotPositiveDefiniteError

REMEDY = (
    "For a square system that is not positive definite pass least_squares=True, which squares "
    "the condition number, or use SciPy's minres or gmres."
)


class IndefiniteError(NotPositiveDefiniteError):
    """The same finding, with the remedy that `Solver` has for it."""

    def __str__(self) -> str:
        return f"A is not positive definite: {self.evidence}. {REMEDY}"


@contextmanager
def our_remedy() -> Iterator[None]:
    """Advise `REMEDY` where the optimiser's errors advise another `side`, which `Solver` lacks."""
    try:
        yield
    except NotPositiveDefiniteError as error:
        raise IndefiniteError(error.evidence) from None
    except ValueError as error:
        sentences = re.split(r"(?<=\.) +", str(error))
        findings = [each for each in sentences if not re.search(r"\bside=", each)]
        if not 0 < len(findings) < len(sentences):
            raise
        raise ValueError(" ".join([*findings, REMEDY])) from None
