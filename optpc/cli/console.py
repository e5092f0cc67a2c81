"""All that the commands print: tables or JSON on standard output, the rest on standard error."""

from __future__ import annotations

import json
import math
import sys
import textwrap
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import Any, TextIO

from optpc.errors import ScalingWarning
from optpc.printable import printable

MISTAKES = (ValueError, TypeError, OSError, ImportError, MemoryError)
"""What the library raises on bad input, a missing extra or a matrix that is too large."""

_WIDTH = 96


class Exit(IntEnum):
    DONE = 0
    BUG = 1
    BAD_INPUT = 2
    MISSED_TOLERANCE = 3
    FAILED_PROOF = 4
    INTERRUPTED = 130
    CLOSED_PIPE = 141


class Console:
    """The streams of one run, and the warnings that it has given."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self.as_json = "--json" in arguments
        self.warnings: list[str] = []
        self.subject = ""
        """The file that warnings are about, where there are several."""
        self._reported = False

    def describe(self, error: BaseException) -> str:
        if isinstance(error, OSError) and error.strerror:
            return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
        if isinstance(error, MemoryError):
            return f"out of memory. {error}".strip()
        return str(error)

    def say(self, *lines: str) -> None:
        if not self.as_json:
            for line in lines:
                _write_line(sys.stdout, line)

    def explain(self, text: str, indent: str = "  ") -> None:
        """A paragraph, wrapped."""
        self.say(
            *textwrap.wrap(
                text,
                _WIDTH,
                initial_indent=indent,
                subsequent_indent=indent,
                break_long_words=False,
                break_on_hyphens=False,
            )
        )

    def table(self, rows: Sequence[Sequence[str]]) -> None:
        """The first column flush left, and the others flush right."""
        rows = [[_printable_on(sys.stdout, cell) for cell in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for name, *cells in rows:
            right = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
            self.say("  " + "   ".join([name.ljust(widths[0]), *right]).rstrip())

    def report(self, document: Mapping[str, Any]) -> None:
        """The one JSON object of a run with ``--json``."""
        if self.as_json and not self._reported:
            self._reported = True
            whole = _as_json({**document, "warnings": self.warnings})
            print(json.dumps(whole, indent=2, allow_nan=False), flush=True)

    def complain(self, kind: str, message: str) -> None:
        with suppress(OSError):
            _write_line(sys.stderr, f"optpc: {kind}: {message}")

    def warn(self, message: str) -> None:
        message = f"{self.subject}: {message}" if self.subject else message
        if message not in self.warnings:
            self.warnings.append(message)
            self.complain("warning", message)

    def fail(self, message: str, code: Exit) -> Exit:
        self.complain("error", message)
        self.report({"error": message})
        return code

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        def show(message: Warning | str, *_: Any, **__: Any) -> None:
            self.warn(" ".join(str(message).splitlines()))

        with warnings.catch_warnings():
            warnings.simplefilter("always", ScalingWarning)
            warnings.showwarning = show
            yield


def duration(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{max(1e3 * seconds, 1e-3):.3g} ms"
    return f"{seconds:.3g} s" if seconds < 999 else f"{seconds:,.0f} s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _write_line(stream: TextIO | None, line: str) -> None:
    if stream is not None:
        stream.write(_printable_on(stream, line) + "\n")
        stream.flush()


def _printable_on(stream: TextIO | None, text: str) -> str:
    return printable(text, getattr(stream, "encoding", None) or "utf-8")


def _as_json(value: Any) -> Any:
    """The value in JSON's types, which have no NaN and no infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
