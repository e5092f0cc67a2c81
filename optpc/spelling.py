"""How a message names an option: as a Python keyword, unless the caller has other names."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from optpc.printable import quoted

_names: ContextVar[Mapping[str, str] | None] = ContextVar("option_names", default=None)
_LONGEST_VALUE = 200


def option(keyword: str, value: object = "", *, as_given: bool = False) -> str:
    """``side="both"`` or ``shift=``; in a shell ``--side both``; in PETSc ``-pc_optpc_side both``.

    `as_given` is for the user's own value, which may be anything and is shown by its `repr`.
    """
    if name := (_names.get() or {}).get(keyword):
        if isinstance(value, bool) and name.startswith("--"):
            return name if value else _negated(name, keyword)
        text = str(value)
        return f"{name} {shlex.quote(text)}" if text else name
    if as_given:
        return f"{keyword}={value!r}"
    is_text = isinstance(value, str) and value
    return f"{keyword}={quoted(value, _LONGEST_VALUE) if is_text else value}"


def _negated(flag: str, keyword: str) -> str:
    """``--no-header`` for ``--header``, and ``--rhs-no-header`` for ``--rhs-header``."""
    return f"{flag[: -len(keyword)]}no-{flag[-len(keyword) :]}"


@contextmanager
def options_named(names: Mapping[str, str]) -> Iterator[None]:
    """Within the block, and on this thread alone, `option` calls these keywords by these names."""
    token = _names.set(names)
    try:
        yield
    finally:
        _names.reset(token)
