"""Matrix files: `reading` detects the format and calls its reader, and `writing` saves vectors.

The readers load on first use, so that `atomic` and `options` need no SciPy.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from optpc.io.reading import read_matrix as read_matrix

__all__ = ["read_matrix"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'optpc.io' has no attribute {name!r}")
    return getattr(import_module("optpc.io.reading"), name)
