"""Find a file's format from its contents, and hand it to that format's reader."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from optpc.errors import warn
from optpc.io import (
    harwell_boeing,
    libsvm,
    matlab,
    matrix_market,
    numpy_files,
    octave,
    petsc_binary,
    petsc_text,
    tables,
    triplets,
)
from optpc.io.containers import Unpacked, load
from optpc.io.contents import Array, Contents, as_matrix, fit_rows
from optpc.io.options import MAX_BYTES, Columns, ReadOptions
from optpc.io.table_columns import load_table
from optpc.io.text import Text
from optpc.printable import quoted

_BINARY = {
    "mat": matlab.read,
    "petsc": petsc_binary.read,
    "npy": numpy_files.read_npy,
    "npz": numpy_files.read_npz,
}
_TEXT: dict[str, Callable[[Text, ReadOptions], Contents]] = {
    "mtx": matrix_market.read,
    "hb": harwell_boeing.read,
    "libsvm": libsvm.read,
    "table": lambda text, options: tables.read(load_table(text, options), options),
    "triplets": triplets.read,
    "petsc-text": petsc_text.read,
    "octave": octave.read,
}
_MARKET_ENDINGS = (".mtx", ".mm")


def read_matrix(
    path: str | os.PathLike[str],
    *,
    return_rhs: bool | None = None,
    format: str | None = None,
    name: str | None = None,
    target: Columns | None = None,
    columns: Columns | None = None,
    exclude: Columns | None = None,
    categorical: Columns | None = None,
    missing: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
    skip_footer: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    index_base: int | None = None,
    n_columns: int | None = None,
    symmetry: str | None = None,
    scalar: str | None = None,
    max_bytes: float = MAX_BYTES,
) -> Any:
    """Read a matrix from a file, whose format is found from its contents.

    Reads Matrix Market, MAT-files, Harwell-Boeing and Rutherford-Boeing, PETSc's binary and text,
    Octave's text, .npy, .npz, LIBSVM, lists of entries and delimited tables, also compressed or in
    an archive. Where a file is ambiguous, an error or a warning names the keyword that settles it.

    Parameters
    ----------
    path : str or path-like
        The file.
    return_rhs : bool, optional
        True returns the file's right-hand sides too; False leaves them out. By default they are
        left out, with a warning for a LIBSVM, Harwell-Boeing or PETSc file that has some.
    format : str, optional
        Overrides the detection: "mtx", "mat", "hb", "petsc", "petsc-text", "octave", "npy", "npz",
        "libsvm", "triplets" (lines of row, column and value) or "table".
    name : str, optional
        Which variable, array, PETSc object ("Mat2", "Vec1") or member of an archive to read.
    target : int, str or sequence of them, optional
        The right-hand sides: columns of a table, which then leave the matrix, or an array's name.
    columns, exclude, categorical : int, str or sequence of them, optional
        The columns of a table to keep, to leave out, and to replace by a column of zeros and ones
        for each value. Give names, numbers counted from 1 (-1 is the last), or a string such as
        ``"1,4-6,age"``.
    missing : {"drop", "zero", "mean"}, optional
        Leave out the rows of a table that have gaps, or fill the gaps. By default, an error.
    header : bool, optional
        Whether a table's first row holds names.
    skip_rows, skip_footer : int, optional
        How many lines to leave out at the top and at the bottom of a table.
    delimiter : str, optional
        One character, "tab", or "space" for any run of blanks.
    decimal : {".", ","}, optional
        The decimal mark of a table or a Matrix Market file.
    encoding : str, optional
        The encoding of a text file that is neither UTF-8 nor UTF-16.
    index_base : {0, 1}, optional
        The first index of a LIBSVM file or a list of entries. By default 1, unless a 0 occurs.
    n_columns : int, optional
        The number of columns of a LIBSVM file or of PETSc's text. By default the largest index
        decides.
    symmetry : {"general", "symmetric", "hermitian", "skew-symmetric"}, optional
        What a list of entries, or PETSc's text, stands for if it holds only one triangle.
    scalar : {"float64", "complex128", "float32", "complex64"}, optional
        The scalar type of the PETSc that wrote the file.
    max_bytes : float, default 4 GiB
        The most that the file, its unpacked contents or the matrix that it declares may take.

    Returns
    -------
    A : scipy.sparse.csr_array or numpy.ndarray
        Sparse if the file is, with two dimensions, of float64 or complex128.
    B : numpy.ndarray or None
        Only with ``return_rhs=True``: the right-hand sides as columns, if the file has any.

    Raises
    ------
    ValueError
        If the file is damaged, truncated, ambiguous or too large, or a keyword does not apply.

    See Also
    --------
    optpc.Scaling.load : Reads a saved scaling.

    Examples
    --------
    >>> from pathlib import Path
    >>> import optpc
    >>> _ = Path("houses.csv").write_text("area,rooms,price\\n50,2,150\\n80,3,260\\n")
    >>> A, B = optpc.read_matrix("houses.csv", target="price", return_rhs=True)
    >>> A.tolist(), B.tolist()
    ([[50.0, 2.0], [80.0, 3.0]], [[150.0], [260.0]])
    """
    keywords = {key: value for key, value in locals().items() if key not in ("path", "return_rhs")}
    options = ReadOptions(**keywords)
    with _opened(path, options) as contents:
        if return_rhs:
            return contents.matrix, _dense_rhs(contents, options)
    if return_rhs is None and contents.rhs is not None and contents.rhs_description:
        warn(
            f"{path} also holds {contents.rhs_description}, which are not part of the matrix. "
            "Pass return_rhs=True to get them, or return_rhs=False to do without"
        )
    return contents.matrix


def read_system(path: str | os.PathLike[str], **keywords: Any) -> Contents:
    """The matrix with its right-hand sides and column names, by `read_matrix`'s keywords."""
    options = ReadOptions(**keywords)
    with _opened(path, options) as contents:
        return replace(contents, rhs=_dense_rhs(contents, options))


def read_rhs(path: str | os.PathLike[str], rows: int, **keywords: Any) -> Array:
    """A dense block of `rows` rows: the right-hand sides of a system, or else the whole file."""
    options = ReadOptions(wants_rhs=True, **keywords)
    with _opened(path, options) as contents:
        block = contents.matrix if contents.rhs is None else contents.rhs
        return _dense(fit_rows(block, rows), options)


@contextmanager
def _opened(path: str | os.PathLike[str], options: ReadOptions) -> Iterator[Contents]:
    """The file's contents. Within the block, errors name the file and NaN raises no warning."""
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            yield _read(load(Path(path), options))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error.__cause__


def _dense(block: Any, options: ReadOptions) -> Array:
    options.require_shape(block.shape[0], block.shape[1])
    return cast(Array, as_matrix(block.toarray() if sp.issparse(block) else block))


def _dense_rhs(contents: Contents, options: ReadOptions) -> Array | None:
    return None if contents.rhs is None else _dense(contents.rhs, options)


def _read(file: Unpacked) -> Contents:
    options, ending = file.options, PurePosixPath(file.name).suffix.lower()
    if not file.start:
        raise ValueError("the file is empty")
    format = options.format or _binary_format(file.start, ending)
    if format in _BINARY:
        options.require_applicable(format)
        contents = _BINARY[format](file.whole(), options)
    else:
        text = Text(file)
        if format := format or _text_format(text, ending):
            options.require_applicable(format)
            contents = _TEXT[format](text, options)
        else:
            contents = _triplets_or_table(text, ending, options)
    stored_as = contents.matrix.dtype if contents.stored_as is None else contents.stored_as
    contents = replace(contents, matrix=as_matrix(contents.matrix), stored_as=stored_as)
    if file.companion is not None and contents.rhs is None:
        try:
            rhs = fit_rows(_read(file.companion).matrix, contents.matrix.shape[0])
        except ValueError as error:
            warn(f"{quoted(file.companion.name)} was left out: {error}")
        else:
            return replace(contents, rhs=rhs, rhs_description=None)
    return contents


def _binary_format(data: bytes, ending: str) -> str | None:
    if data.startswith(numpy_files.MAGIC):
        return "npy"
    if data.startswith(b"PK\x03\x04"):
        return "npz"
    if petsc_binary.integer_type(data):
        return "petsc"
    is_version_4 = ending == ".mat" and data[:20].count(0) > 10
    if matlab.has_header(data) or is_version_4 or re.match(rb"MATLAB \d\.\d MAT-file", data):
        return "mat"
    for start, what in (
        (b"\x89HDF", "an HDF5 file but not a MAT-file; save the matrix as .mat, .npy or .mtx"),
        (b"\xd0\xcf\x11\xe0", "a spreadsheet or a document; save it as CSV"),
        ((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), "a pickle, which is never loaded"),
    ):
        if data.startswith(start):
            raise ValueError(f"this is {what}")
    return ending[1:] if ending in (".npy", ".npz") else None


def _text_format(text: Text, ending: str) -> str | None:
    """None for lines of numbers that no header explains."""
    first = text.head[0][1] if text.head else ""
    for format, pattern in (
        ("mtx", matrix_market.BANNER),
        ("hb", harwell_boeing.TYPE_LINE),
        ("octave", octave.VARIABLE),
        ("petsc-text", petsc_text.SIGN),
    ):
        if text.search_head(pattern):
            return format
    if re.match(r"\s*<(!doctype|html|\?xml)", first, re.IGNORECASE):
        raise ValueError("this is a web page or XML, not a matrix; a download may have failed")
    # A damaged header must not make these pass as tables, whose columns would be the indices.
    if re.match(r"\W*%+\s*MatrixMarket", first, re.IGNORECASE):
        return "mtx"
    if re.fullmatch(r"\.(hb|rb|[rcpi][suhzr][ae])", ending):
        return "hb"
    is_libsvm = ending in (".libsvm", ".svm", ".svmlight") or libsvm.recognises(text)
    return "libsvm" if is_libsvm and ending not in _MARKET_ENDINGS else None


def _triplets_or_table(text: Text, ending: str, options: ReadOptions) -> Contents:
    """A list of entries if the file says that it is one, and otherwise a table."""
    found = None
    if not options.not_for("triplets") and options.columns is None:
        found = triplets.read_if_declared(text, options)
    if isinstance(found, Contents):
        return found
    format = "mtx" if ending in _MARKET_ENDINGS else "table"
    options.require_applicable(format)
    if found is None or format == "mtx":
        return _TEXT[format](text, options)
    return tables.read(found, options)
