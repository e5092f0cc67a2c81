"""What an iteration and a set-up take, in nanoseconds on a processor of today.

Only the ratios matter. `python -m benchmarks.blocks costs` prints them beside measurements.
"""

from __future__ import annotations

from typing import Literal

from optpc.blocks.couplings import EDGES_OF_A_DENSE_ROW
from optpc.blocks.grouping import round_limits
from optpc.blocks.rows import Rows
from optpc.linalg import kernels

Caller = Literal["scipy", "compiled"]

# Once an iteration reads more bytes than this, the blocks come from main memory.
_CACHE_BYTES = 16e6
# A group is about this full, for its size limit.
_FILL = 0.9


class Costs:
    """The times for one matrix. A size is the limit on a group, and the size 1 is Jacobi.

    In SciPy's solvers each iteration pays for the interpreter, and in a compiled one does not.
    """

    def __init__(self, rows: Rows, *, definite: bool, least_squares: bool, caller: Caller) -> None:
        self._n, self._entries = rows.shape[1], rows.entries
        self._dense = not rows.sparse
        self._definite, self.compiled = definite, kernels.native is not None
        self._parts = 2 if rows.dtype.kind == "c" else 1
        self._interpreted = caller == "scipy"
        per_entry = (0.7 if rows.sparse else 0.25) * self._parts
        call = 4_000 if self._interpreted else 200
        self.product = (call + per_entry * rows.entries) * (2 if least_squares else 1)
        self._other_bytes = self._parts * (12 * rows.entries + 48 * self._n)
        vectors = (3.0 if self._interpreted else 1.5) * self._parts * self._n
        self._rest = self.product + vectors + (10_000 if self._interpreted else 1_000)

    def stored_bytes(self, size: int) -> float:
        """What each application reads."""
        width = self._parts * self._mean(size) + 4
        if not self.compiled:
            return 12 * self._n * width
        return self._parts * self._n * width * (2 if self._definite else 8)

    def apply(self, size: int) -> float:
        if size == 1:
            return 0.4 * self._parts * self._n
        if not self.compiled:
            return 10_000 + self._n * (5 + 0.7 * self._parts * self._mean(size))
        stored = self.stored_bytes(size)
        per_byte = 0.037 if self._definite else 0.025
        if stored + self._other_bytes > _CACHE_BYTES:
            per_byte = 0.06
        return (
            (1_000 if self._interpreted else 2_000)
            + 1.8 * self._parts * self._n
            + per_byte * stored
        )

    def iteration(self, size: int) -> float:
        return self._rest + self.apply(size)

    def set_up(self, size: int) -> float:
        """Grouping and factoring."""
        if size == 1:
            return 0.0
        mean, rounds = self._mean(size), len(round_limits(size))
        if not self.compiled:
            per_unknown = 1_000 + 60 * mean + 0.1 * self._parts**2 * mean**2
            return 1.5e6 * rounds + 60 * self._entries + self._n * per_unknown
        width = self._parts * mean
        read = self._parts * self._entries if self._dense else 0
        coupled = 2 * EDGES_OF_A_DENSE_ROW * self._n if self._dense else self._entries
        grouping = read + (4.0 if rounds == 1 else 8.0) * coupled + 8 * rounds * self._n
        # A block that outgrows the cache is factored at half the speed.
        cubic = (0.012 if width <= 1024 else 0.024) if self._definite else 0.15
        factoring = 1.5 * coupled + self._parts * self._n * (25 + width + cubic * width**2)
        return 100_000 + 30_000 * rounds + grouping + factoring

    def _mean(self, size: int) -> float:
        return self._n if size >= self._n else _FILL * size
