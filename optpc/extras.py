"""Optional packages, imported on first use."""

from __future__ import annotations

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """The module, or an `ImportError` with the line that installs it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, which is not installed. "
            f'In a clone of optpc, run: pip install ".[{extra}]"'
        ) from error
