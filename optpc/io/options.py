"""The keywords of the readers, and the limit on a file's size. Imports no NumPy."""

from __future__ import annotations

import codecs
from collections.abc import Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real

from optpc.spelling import option

Columns = int | str | Sequence[int | str]

MAX_BYTES = 4 << 30
_LAYOUT_KEYWORDS = (
    "encoding", "delimiter", "decimal", "header", "skip_rows", "skip_footer", "columns",
)  # fmt: skip
# What each format takes, besides `format` and `max_bytes`.
KEYWORDS = {
    "mtx": ["encoding", "decimal"],
    "mat": ["name", "target"],
    "hb": ["encoding"],
    "petsc": ["name", "target", "scalar"],
    "npy": [],
    "npz": ["name", "target"],
    "libsvm": ["encoding", "index_base", "n_columns"],
    "table": [*_LAYOUT_KEYWORDS, "exclude", "categorical", "missing", "target"],
    "triplets": [*_LAYOUT_KEYWORDS, "index_base", "symmetry"],
    "petsc-text": ["encoding", "name", "target", "n_columns", "symmetry"],
    "octave": ["encoding", "name", "target"],
}
CHOICES: dict[str, tuple[object, ...]] = {
    "format": tuple(KEYWORDS),
    "decimal": (".", ","),
    "header": (True, False),
    "missing": ("drop", "zero", "mean"),
    "index_base": (0, 1),
    "symmetry": ("general", "symmetric", "hermitian", "skew-symmetric"),
    "scalar": ("float64", "complex128", "float32", "complex64"),
}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class PastLimitError(ValueError):
    """The file may be sound, but is larger than `max_bytes` allows."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keywords of `optpc.read_matrix`, checked."""

    format: str | None = None
    name: str | None = None
    target: Columns | None = None
    columns: Columns | None = None
    exclude: Columns | None = None
    categorical: Columns | None = None
    missing: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    skip_footer: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    index_base: int | None = None
    n_columns: int | None = None
    symmetry: str | None = None
    scalar: str | None = None
    max_bytes: float = MAX_BYTES
    # Set by `read_rhs`, not by the user: the file is read for its right-hand sides.
    wants_rhs: bool = False

    def __post_init__(self) -> None:
        for key, choices in CHOICES.items():
            if (value := getattr(self, key)) is not None and value not in choices:
                raise ValueError(f"{key} must be one of {choices}, not {value!r}")
        for key in ("skip_rows", "skip_footer", "n_columns"):
            value = getattr(self, key)
            if value is not None and not (isinstance(value, Integral) and int(value) >= 0):
                raise ValueError(f"{key} must be a whole number, 0 or more, not {value!r}")
        for key in ("name", "delimiter", "encoding"):
            if not isinstance(value := getattr(self, key), str | None):
                raise TypeError(f"{key} must be a string, not {value!r}")
        if not (isinstance(self.max_bytes, Real | float) and self.max_bytes > 0):
            raise ValueError(f"max_bytes must be a positive number, not {self.max_bytes!r}")
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter, self.delimiter)
            if len(delimiter) != 1 or delimiter in '"\r\n\0.+-' or delimiter.isalnum():
                raise ValueError(
                    'delimiter must be "tab", "space" or one character that is no part of a '
                    f"number, not {delimiter!r}"
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)
            except LookupError:
                raise ValueError(f"{self.encoding!r} is not a known text encoding") from None

    def not_for(self, format: str) -> list[str]:
        """The given keywords that this format would ignore."""
        taken = {"format", "max_bytes", "wants_rhs", *KEYWORDS[format]}
        names = (field.name for field in fields(self) if field.name not in taken)
        return [name for name in names if getattr(self, name) is not None]

    def require_applicable(self, format: str) -> None:
        for name in self.not_for(format):
            raise ValueError(
                f"{option(name, getattr(self, name))} does not apply to a file of "
                f"{option('format', format)}"
            )

    def require_size(self, needed: int, what: str) -> None:
        if needed > self.max_bytes:
            raise PastLimitError(
                f"{what} takes {needed:,} bytes, and the limit is {int(self.max_bytes):,}. "
                f"If that is as it should be, pass {option('max_bytes', 2 * needed)}"
            )

    def past_limit(self, finding: str) -> PastLimitError:
        """The refusal of a stream, whose whole size is not known."""
        return PastLimitError(
            f"{finding}, which is past the limit. If that is as it should be, raise it, as in "
            f"{option('max_bytes', 16 * int(self.max_bytes))}"
        )

    def require_shape(self, rows: int, columns: int, entries: int | None = None) -> int:
        """The bytes of a declared shape, dense unless `entries` is given, if they are allowed."""
        if min(rows, columns, entries or 0) < 0:
            raise ValueError(f"the file is damaged: it declares a negative size, {rows, columns}")
        needed = 8 * rows * columns if entries is None else 12 * entries
        stored = "" if entries is None else f" with {entries} entries"
        # Even an empty sparse matrix cannot be used without a vector of each of its two lengths.
        needed = max(needed, 8 * (rows + columns))
        self.require_size(needed, f"a matrix of {rows} x {columns}{stored}")
        return needed
