"""The block kernels: how the set-up grows, how near applying is to memory, and the cost model."""

import numpy as np
import scipy.sparse.linalg as sla

import optpc
from benchmarks import elements, harness, meshes
from optpc.blocks import block_jacobi, checked_groups
from optpc.blocks.costs import Costs
from optpc.blocks.rows import Rows
from optpc.linalg.arrays import empty_block

KINDS = {
    "cells": lambda n: meshes.cells(round(n ** (1 / 3)), 2.5),
    "elements": elements.poisson,
}


def seconds(function, *arguments, repeats=5):
    return harness.timed(lambda: function(*arguments), repeats=repeats)[1]


def growth():
    harness.print_header("matrix", "n", "block", "set-up, products", "peak memory, over A's")
    for kind, build in KINDS.items():
        for n in (100_000, 300_000, 1_000_000):
            A = build(n)
            M, peak = harness.with_peak_memory(lambda A=A: optpc.AutoPreconditioner(A))
            products = seconds(optpc.AutoPreconditioner, A, repeats=2)
            products /= seconds(A.dot, np.ones(A.shape[0]))
            stored = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
            size = str(np.bincount(M.blocks).max())
            harness.print_row(kind, f"{A.shape[0]:,}", size, products, peak / stored)


def bandwidth():
    """Bytes that must be read or written once, per second. A copy counts both."""
    source, target = np.ones((2, 30_000_000))
    copy = 2 * source.nbytes / seconds(np.copyto, target, source)
    harness.print_header(
        "matrix", "block", "vectors", "ms", "GB/s", "over a copy's", "over A @ x's"
    )
    for kind, build in KINDS.items():
        A = build(1_000_000)
        stored = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
        product = (stored + 16 * A.shape[0]) / seconds(A.dot, np.ones(A.shape[0]))
        for size in (8, 16, 64):
            M = block_jacobi(A, checked_groups(size, A))
            for width in (1, 16) if size == 8 else (1,):
                x, y = (empty_block((A.shape[0], width), float) for _ in range(2))
                x[:] = 1
                taken = seconds(M.apply, x, y, repeats=9)
                indices = M.groups.order.nbytes + M.groups.starts.nbytes
                rate = (M.blocks.tiles.nbytes + indices + x.nbytes + y.nbytes) / taken
                cells = 1e3 * taken, rate / 1e9, f"{rate / copy:.0%}", f"{rate / product:.0%}"
                harness.print_row(kind, str(size), str(width), *cells)


def costs():
    """Each time in units of an iteration with Jacobi: measured, and what the model says."""
    harness.print_header("matrix", "n", "block", "iteration", "model", "set-up", "model")
    for kind, build in KINDS.items():
        for n in (1_000, 100_000):
            A = build(n)
            model = Costs(Rows(A), definite=True, least_squares=False, caller="scipy")
            for size in (1, 8, 32, 128):
                M, set_up = harness.timed(
                    lambda A=A, size=size: block_jacobi(A, checked_groups(size, A)), repeats=2
                )
                M = sla.LinearOperator(A.shape, M.vector_product(), dtype=float)
                b = np.ones(A.shape[0])
                step = seconds(lambda A=A, b=b, M=M: sla.cg(A, b, M=M, rtol=0, maxiter=20)) / 20
                if size == 1:
                    unit, modelled = step, model.iteration(1)
                    continue
                cells = step / unit, model.iteration(size) / modelled
                cells += set_up / unit, model.set_up(size) / modelled
                harness.print_row(kind, f"{A.shape[0]:,}", str(size), *cells)


def main():
    parts = {"growth": growth, "bandwidth": bandwidth, "costs": costs}
    parser = harness.parser(__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="default: all")
    chosen = parser.parse_args().part
    for name in [chosen] if chosen else parts:
        parts[name]()


if __name__ == "__main__":
    main()
