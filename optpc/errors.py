"""The warnings and errors that more than one layer raises."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent / "_")[:-1]
_held: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class ScalingWarning(UserWarning):
    """The result is usable, but is not all that was asked for."""


class NotPositiveDefiniteError(ValueError):
    """A factorisation or an eigensolver met a matrix that is indefinite or singular."""

    def __init__(self, evidence: str) -> None:
        super().__init__(evidence)
        self.evidence = evidence

    def __str__(self) -> str:
        return (
            f"A is not positive definite: {self.evidence}. "
            'Use side="both" for an indefinite system, or side="right" for least squares.'
        )


def nonfinite_product() -> ValueError:
    return ValueError(
        "a product with A gave NaN or inf. Check the function that multiplies by it, or bring "
        "its entries closer to 1."
    )


def warn(message: str) -> None:
    """Issue a `ScalingWarning` that points at the first caller outside the package."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ScalingWarning, stacklevel=level)


@contextmanager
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
