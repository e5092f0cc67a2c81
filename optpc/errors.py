"""The warnings and errors that more than one layer raises."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

from optpc.printable import SYMBOLS_IN_ASCII
from optpc.spelling import option

# A warning from one of our context managers has a frame of contextlib above it.
_OUR_FRAMES = (f"{Path(__file__).parent}{os.sep}", contextlib.__file__)
_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class ScalingWarning(UserWarning):
    """The result is usable, but is not all that was asked for.

    The message names the cause, such as a limit that ran out or a rank deficiency, and the remedy.

    See Also
    --------
    Scaling : Its `converged` and `status` say how a run ended.

    Examples
    --------
    To treat it as an error:

    >>> import warnings, optpc
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", optpc.ScalingWarning)
    ...     optpc.optimal_scaling([[1.0, 2.0], [2.0, 4.0], [3.0, 6.0]], "right")
    Traceback (most recent call last):
    optpc.errors.ScalingWarning: ...rank 1 of 2...
    """


class WrongSideError(ValueError):
    """The matrix is not what the side needs. `Solver` has no sides, and gives its own remedy."""

    asymmetry: float | None = None
    """For entries that are not Hermitian: by how much, once scaled to a unit diagonal."""

    def __init__(self, finding: str, remedy: str) -> None:
        super().__init__(finding, remedy)
        self.finding, self.remedy = finding, remedy

    def __str__(self) -> str:
        return f"{self.finding} {self.remedy}"


class NotPositiveDefiniteError(WrongSideError):
    """A factorisation or an eigensolver met a matrix that is indefinite or singular."""

    def __init__(self, evidence: str) -> None:
        super().__init__(
            f"A is not positive definite: {evidence}.",
            f"Use {option('side', 'both')} for an indefinite system, or "
            f"{option('side', 'right')} for least squares.",
        )
        self.evidence = evidence
        self.args = (evidence,)


def nonfinite_product() -> ValueError:
    return ValueError(
        "a product with A gave NaN or inf. Check the function that multiplies by it, or bring "
        "its entries closer to 1."
    )


def warn(message: str) -> None:
    """Issue a `ScalingWarning`, unless it is held."""
    if (held := _held.get()) is not None:
        held.append(message)
    else:
        warn_caller(message, ScalingWarning)


def warn_caller(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_OUR_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message.translate(SYMBOLS_IN_ASCII), category, stacklevel=level)


@contextlib.contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the messages that `warn` is given, and issue none of them.

    Unlike `warnings.catch_warnings`, it leaves other threads and the user's filters alone.
    """
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)
