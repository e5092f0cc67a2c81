"""How long dense work will take here, asked before starting a step that cannot be interrupted."""

from __future__ import annotations

import time
from functools import cache

import numpy as np

from optpc.linalg.threads import single_blas_thread

_PROBE_ORDER = 192
# Factorisations and eigensolvers reach about this share of the speed of a matrix product.
_EFFICIENCY = 0.4


def seconds_for(flops: float) -> float:
    return flops / (_EFFICIENCY * _product_flops_per_second()) if flops else 0.0


def svd_flops(m: int, n: int, dtype: np.dtype[np.generic]) -> float:
    """What the singular values of a dense matrix cost. Their slower operations count double."""
    short, long = sorted((float(m), float(n)))
    return (2 * long * short**2 + 4 * short**3) * (4 if dtype.kind == "c" else 1)


@cache
def _product_flops_per_second() -> float:
    square, seconds = np.ones((_PROBE_ORDER, _PROBE_ORDER)), []
    with single_blas_thread():
        for _ in range(4):
            began = time.perf_counter()
            square @ square
            seconds.append(time.perf_counter() - began)
    return 2 * _PROBE_ORDER**3 / max(min(seconds), 1e-6)
