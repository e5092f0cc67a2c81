"""How a message names an option: as a Python keyword, unless the caller has other names."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_names: ContextVar[Mapping[str, str] | None] = ContextVar("option_names", default=None)


def option(keyword: str, value: object = "", *, as_given: bool = False) -> str:
    """``side="both"`` or ``shift=``, and under PETSc ``-pc_optpc_side both``.

    `as_given` is for the user's own value, which may be anything and is shown by its `repr`.
    """
    if name := (_names.get() or {}).get(keyword):
        return f"{name} {value}".rstrip()
    if as_given:
        return f"{keyword}={value!r}"
    return f'{keyword}="{value}"' if value and isinstance(value, str) else f"{keyword}={value}"


@contextmanager
def options_named(names: Mapping[str, str]) -> Iterator[None]:
    """Within the block, and on this thread alone, `option` calls these keywords by these names."""
    token = _names.set(names)
    try:
        yield
    finally:
        _names.reset(token)
