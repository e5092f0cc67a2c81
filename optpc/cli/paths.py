"""Checks on the files of a command, made before its work starts."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path


def require_readable(name: str) -> None:
    if name == "-":
        raise ValueError("- is no file. To read a pipe, name /dev/stdin.")
    if not name or not Path(name).exists():
        raise ValueError(f"{name or repr(name)}: there is no such file.")
    if Path(name).is_dir():
        raise ValueError(f"{name} is a folder. Name a file in it.")


def require_files(inputs: Iterable[str | None], outputs: Iterable[str | None] = ()) -> None:
    """The inputs exist, and each output can be written without harm to an input or another."""
    taken = {}
    for name in inputs:
        if name is not None:
            require_readable(name)
            taken[name] = "an input"
    for name in outputs:
        if name is not None:
            for other, role in taken.items():
                if _same(name, other):
                    raise ValueError(f"{name} is also {role}. Choose another name for the output.")
            _require_writable(name)
            taken[name] = "another output"


def _same(one: str, other: str) -> bool:
    try:
        return Path(one).samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def _require_writable(name: str) -> None:
    path = Path(os.path.realpath(name))
    if path.is_dir() or name.endswith(("/", os.sep)):
        raise ValueError(f"{name} is a folder. Name a file to write.")
    if path.exists() and not os.access(path, os.W_OK):
        raise ValueError(f"{name} is read-only. Choose another name for the output.")
    if path.exists() and not path.is_file():
        return
    if not path.parent.is_dir():
        raise ValueError(f"{name} cannot be written: there is no folder {path.parent}.")
    try:
        # Permission bits do not show a read-only disk, so a file is really created.
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise ValueError(f"{name} cannot be written: {error.strerror}.") from None
