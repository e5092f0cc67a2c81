"""What the benchmarks share: matrices by name, a clock, a memory gauge and the table."""

import argparse
import ctypes
import os
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

import optpc


def parser(description, *, names=None):
    """The command line of a benchmark. With `names`, it reads those SuiteSparse matrices."""
    result = argparse.ArgumentParser(description=description)
    if names is not None:
        data = os.environ.get("OPTPC_TEST_DATA")
        result.add_argument("names", nargs="*", default=names, help="matrices, without an ending")
        result.add_argument(
            "--matrices",
            type=Path,
            default=Path(data, "matrices") if data else None,
            required=not data,
            help="a folder of SuiteSparse files (default: $OPTPC_TEST_DATA/matrices)",
        )
    return result


def load(folder, name):
    """A matrix as CSR, transposed if it is wide."""
    paths = sorted(Path(folder).glob(f"{name}.*"))
    if not paths:
        raise SystemExit(f"{name} is not in {folder}. Get it from the SuiteSparse collection.")
    A = sp.csr_array(optpc.read_matrix(paths[0]) * 1.0)
    return A if A.shape[0] >= A.shape[1] else sp.csr_array(A.T)


def timed(function, *, repeats=1):
    """The result of function(), and the least of its times in seconds."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return result, best


def jacobi_solve(A, diagonal, most_iterations=None):
    """The iterations of SciPy's CG to 1e-8, and its seconds."""
    b, inverse, steps = np.random.default_rng(0).standard_normal(len(diagonal)), 1 / diagonal, []
    M = LinearOperator(A.shape, lambda x: inverse * x, dtype=float)
    (_, info), seconds = timed(
        lambda: cg(
            A, b, M=M, rtol=1e-8, maxiter=most_iterations, callback=lambda _: steps.append(1)
        )
    )
    assert most_iterations or info == 0
    return len(steps), seconds


def _resident_bytes(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def with_peak_memory(function):
    """The result of function(), and how far it raised the resident memory. Linux only."""
    # Memory that was freed but is still resident would be reused, and go uncounted.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _resident_bytes("VmRSS")
    result = function()
    return result, _resident_bytes("VmHWM") - before


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(list(values)))))


def print_row(*cells):
    """A row of a Markdown table, shown as soon as it is known."""
    texts = [
        (f"{cell:,.0f}" if 100 <= cell < 1e7 else f"{cell:.3g}")
        if isinstance(cell, float)
        else cell
        for cell in cells
    ]
    print("| " + " | ".join(map(str, texts)) + " |", flush=True)


def print_header(*titles):
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))
