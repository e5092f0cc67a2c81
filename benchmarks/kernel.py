"""The fused kernel beside SciPy's A @ V with NumPy's renormalising, and beside the memory bus."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks import harness
from benchmarks.elements import poisson
from optpc.linalg.arrays import LANES, empty_block
from optpc.linalg.threads import thread_count
from optpc.matrices.sparse import SparseMatrix


def bandwidth():
    """Bytes a second read from an array far larger than any cache, on all cores."""
    data = np.ones(1 << 26, np.int64)
    parts = np.array_split(data, thread_count())
    with ThreadPoolExecutor(len(parts)) as pool:
        return data.nbytes / harness.timed(lambda: list(pool.map(np.max, parts)), repeats=7)[1]


def plain_sweep(A, V, radii):
    image = A @ V
    image *= (radii / np.sqrt(np.einsum("ij,ij->i", image, image)))[:, None]
    return image


def compare(A, dtype, peak):
    n = A.shape[0]
    source, block, ahead = (empty_block((n, LANES), dtype) for _ in range(3))
    source[...] = block[...] = np.random.default_rng(0).standard_normal((n, LANES))
    radii, kernel, same = np.ones(n, dtype), SparseMatrix(A), A.astype(dtype)
    ours = harness.timed(lambda: kernel.sweep(source, radii, block, ahead, 0.5), repeats=15)[1]
    expected, plain = harness.timed(lambda: plain_sweep(same, source, radii), repeats=7)
    np.testing.assert_allclose(block, expected, atol=1e-3)
    # The matrix once; `source` read, `block` read and written, `ahead` written; two vectors.
    moved = A.nnz * (4 + source.itemsize) + 8 * n + 4 * source.nbytes + 2 * radii.nbytes
    share = f"{moved / ours / peak:.0%}"
    harness.print_row(np.dtype(dtype).name, 1e3 * ours, 1e3 * plain, plain / ours, "3", share)


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--size", type=int, default=1_000_000)
    A, peak = poisson(parser.parse_args().size), bandwidth()
    print(f"n = {A.shape[0]:,}, {A.nnz:,} entries, {thread_count()} threads, {peak / 1e9:.1f} GB/s")
    harness.print_header("precision", "ours, ms", "SciPy, ms", "ratio", "target", "of bandwidth")
    for dtype in (np.float32, np.float64):
        compare(A, dtype, peak)


if __name__ == "__main__":
    main()
