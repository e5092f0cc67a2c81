"""Whether a sparse factorisation is worth its fill, predicted without doing it."""

from __future__ import annotations

from optpc.linalg.blocks import Matrix


class FillForecast:
    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix

    def pays(self, products: float) -> bool:
        return bool(self._matrix.shape[0] < 20000 or products > 1000)
