"""Time and memory of `read_matrix` on large text files, beside SciPy and NumPy in the same run.

The targets are 1.5 times the peer's time, and 3 times the memory of the matrix that comes back.
Every result is compared with what was written, bit for bit. Linux only.
"""

import gzip
import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from benchmarks.harness import parser, print_header, print_row, timed, with_peak_memory
from optpc.io.reading import read_matrix

TIME_TARGET, MEMORY_TARGET = 1.5, 3
TABLE_WIDTH = 20


def banded(entries, rng):
    """A symmetric matrix with the 11 diagonals of a mesh, sorted by columns as most files are."""
    n = entries // 11
    offsets = [0, 1, 2, *(int(n**power) for power in (1 / 3, 1 / 2, 2 / 3))]
    half = sp.diags_array([rng.standard_normal(n - k) for k in offsets], offsets=offsets)
    return sp.csc_array(half + half.T)


def write(kind, entries, path):
    """Write the file, and return the matrix in it."""
    rng = np.random.default_rng(0)
    if kind in ("general", "symmetric"):
        A = banded(entries, rng)
        scipy.io.mmwrite(path, A, symmetry=kind)
        return A
    if kind == "array":
        A = rng.standard_normal((entries // TABLE_WIDTH, TABLE_WIDTH))
        scipy.io.mmwrite(path, A, symmetry="general")
        return A
    # Printing takes longer than parsing, so the same rows are repeated.
    rows = rng.standard_normal((min(entries // TABLE_WIDTH, 10_000), TABLE_WIDTH))
    lines = "".join(",".join(map(repr, row)) + "\n" for row in rows.tolist())
    repeats = entries // rows.size
    with path.open("w") as file:
        file.writelines([",".join(f"x{k}" for k in range(TABLE_WIDTH)) + "\n", *[lines] * repeats])
    return np.tile(rows, (repeats, 1))


def peers(path):
    if path.suffix == ".csv":
        return {"loadtxt": lambda: np.loadtxt(path, delimiter=",", skiprows=1)}

    def in_rows():
        A = scipy.io.mmread(path)
        return A.tocsr() if sp.issparse(A) else A

    return {"mmread, to CSR": in_rows, "mmread": lambda: scipy.io.mmread(path)}


def measure(path, arrow, repeats):
    """In a process of its own, so that neither loaded modules nor freed memory carry over."""
    if arrow == "absent":
        sys.modules["pyarrow"] = None
    elif arrow == "loaded":
        import_module("pyarrow.csv")
    A, memory = with_peak_memory(lambda: read_matrix(path))
    parts = (A.data, A.indices, A.indptr) if sp.issparse(A) else (A,)
    size, written = sum(part.nbytes for part in parts), read_matrix(path.with_suffix(".npz"))
    is_exact = A.shape == written.shape and not (written != A).sum()
    del A, parts, written
    readers = {"optpc": lambda: read_matrix(path), **peers(path)}
    seconds = dict.fromkeys(readers, np.inf)
    for _ in range(repeats):
        for name, read in readers.items():
            seconds[name] = min(seconds[name], timed(read)[1])
    return seconds, memory / size, is_exact


def measure_padding(path):
    def attempt():
        try:
            return f"read, {read_matrix(path).nnz} entry"
        except ValueError:
            return "refused"

    (outcome, seconds), memory = with_peak_memory(lambda: timed(attempt))
    return outcome, seconds, memory / 1e6


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def large_files(folder, kinds, sizes, repeats):
    """Whether all targets were met."""
    print_header("file", "entries", "seconds", "peer", "over peer", "over bare mmread", "memory")
    all_met = True
    for entries in sizes:
        for kind in kinds:
            path = folder / ("a.csv" if kind == "csv" else "a.mtx")
            A = write(kind, entries, path)
            if sp.issparse(A):
                sp.save_npz(path.with_suffix(".npz"), A, compressed=False)
            else:
                np.savez(path.with_suffix(".npz"), A=A)
            arrows = ["absent", "installed", "loaded"][: 3 if find_spec("pyarrow") else 1]
            for arrow in arrows if kind == "csv" else [None]:
                seconds, memory, is_exact = in_new_process(measure, path, arrow, repeats)
                ours, peer = seconds["optpc"], list(seconds)[1]
                ratio = ours / seconds[peer]
                bare = ours / seconds["mmread"] if "mmread" in seconds else ""
                name = f"CSV, PyArrow {arrow}" if arrow else f"Matrix Market, {kind}"
                print_row(name, f"{entries:,}", ours, peer, ratio, bare, memory)
                if not is_exact:
                    raise SystemExit(f"{name}: the matrix is not the one that was written")
                all_met &= ratio <= TIME_TARGET and memory <= MEMORY_TARGET
    return all_met


def padded_files(folder):
    print_header("600 MB in gzip, around one entry", "outcome", "seconds", "MB of memory")
    for name, line in (("blank lines", b"\n"), ("comments", b"% more\n"), ("one line", b" ")):
        path, padding = folder / "a.mtx.gz", gzip.compress(line * (10**6 // len(line)), 1)
        header = b"%%MatrixMarket matrix coordinate real general\n1 1 1\n"
        path.write_bytes(gzip.compress(header) + padding * 600 + gzip.compress(b"1 1 1\n"))
        print_row(name, *in_new_process(measure_padding, path))


def main():
    kinds = ["general", "symmetric", "array", "csv"]
    arguments = parser(__doc__)
    arguments.add_argument("--entries", type=int, nargs="*", default=[2_000_000, 20_000_000])
    arguments.add_argument("--kinds", nargs="*", default=[*kinds, "padded"])
    arguments.add_argument("--repeats", type=int, default=3)
    given = arguments.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        wanted = [kind for kind in kinds if kind in given.kinds]
        all_met = large_files(Path(folder), wanted, given.entries, given.repeats)
        if "padded" in given.kinds:
            padded_files(Path(folder))
    if not all_met:
        raise SystemExit("A target was missed.")


if __name__ == "__main__":
    main()
