"""The operator protocol: all that the low-rank method and the eigensolvers ask of a matrix."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from math import inf, sqrt
from typing import Any, TypeVar

import numpy as np

from optpc.linalg.arrays import Array, inner, scale_rows
from optpc.linalg.recurrence import Recurrence
from optpc.linalg.rows import finish_relaxing, mix_rows, row_squares

Summable = TypeVar("Summable", float, Array)


class Processes:
    """The processes that share an operator's rows. This one is alone; MPI overrides it."""

    count, rank = 1, 0

    def sum(self, local: Summable) -> Summable:
        return local

    def min(self, local: float) -> float:
        return local

    def max(self, local: float) -> float:
        return -self.min(-local)

    def any(self, local: bool | np.bool_) -> bool:
        return self.max(float(local)) > 0

    def extremes(self, local: Array) -> tuple[float, float]:
        """The least and the largest entry of a vector."""
        return self.min(float(local.min(initial=inf))), self.max(float(local.max(initial=-inf)))

    def gather(self, local: Any) -> list[Any]:
        """Each process's object, in the order of their ranks."""
        return [local]

    def failing_together(self) -> AbstractContextManager[None]:
        """Run code that does not communicate. If it raises on one process, raise that on all."""
        return nullcontext()

    def generator(self, seed: np.random.Generator) -> np.random.Generator:
        """A random stream that is independent of the other processes'."""
        return seed


ALONE = Processes()


class Operator(ABC):
    """A Hermitian matrix M, of which this process holds `rows` of the `size` rows.

    Only `multiply` must be written. The other methods are built on it, and a subclass
    overrides those that it can fuse. With several processes every method is collective.
    """

    approximate_inverse: Callable[[Array], Array] | None = None
    """A positive definite stand-in for inv(M), applied to a block, if the user has one."""

    has_single_precision = False
    """Whether blocks of `single_dtype` are multiplied faster, and come back in that type."""

    lanczos_starts = 1
    """How many columns a Lanczos step takes in little more than the time of one."""

    is_bound_by_memory = False
    """Whether `rounded` Lanczos steps are much faster, as the matrix exceeds the caches."""

    def __init__(self, rows: int, dtype: Any, processes: Processes = ALONE) -> None:
        self.rows = rows
        self.dtype = np.result_type(dtype, np.float64)
        self.processes = processes
        self.size = int(processes.sum(float(rows)))

    @property
    def single_dtype(self) -> np.dtype[Any]:
        return np.dtype(np.complex64 if self.dtype.kind == "c" else np.float32)

    @abstractmethod
    def multiply(self, block: Array) -> Array:
        """M @ block as a new array, for the local rows of a vector or a block."""

    def factorize(self) -> Operator | None:
        """inv(M) from a factorisation, if one can be had at a bearable price.

        Raises `NotPositiveDefiniteError` if it fails.
        """
        return None

    def factorization_pays(self, products: float) -> bool:
        """Whether `factorize` is predicted to beat an iterative solver of this many steps."""
        return False

    def block_inverse(self) -> Callable[[Array], Array] | None:
        """Block Jacobi on strongly coupled unknowns, if M has sparse entries and there is room."""
        return None

    def to_dense(self) -> Array:
        """All of M. One process only."""
        return self.multiply(np.eye(self.rows, dtype=self.dtype))

    def inner(self, left: Array, right: Array) -> float:
        return self.processes.sum(inner(left, right))

    def energy(self, block: Array) -> float:
        """tr(blockᴴ M block)."""
        return self.inner(block, self.multiply(block))

    def random(self, rng: np.random.Generator, *columns: int) -> Array:
        """The local rows of a Gaussian vector or block."""
        values = rng.standard_normal((self.rows, *columns))
        if self.dtype.kind == "c":
            return values + 1j * rng.standard_normal(values.shape)
        return values

    def sweep(
        self, source: Array, radii: Array, block: Array, ahead: Array, momentum: float
    ) -> Array:
        """Multiply, then renormalise the rows. Returns the row norms of M @ source.

        `block` becomes M @ source with the row norms `radii`; a zero row keeps its old value.
        `ahead` becomes the new block plus `momentum` times its change.
        """
        image = self.multiply(source)
        norms = np.sqrt(row_squares(image))
        moved = norms > 0
        mix_rows(radii / np.where(moved, norms, 1), image, out=image)
        if not moved.all():
            image[~moved] = block[~moved]
        mix_rows(1 + momentum, image, -momentum, block, out=ahead)
        block[...] = image
        return norms

    def sweeps(
        self, ahead: Array, radii: Array, block: Array, spare: Array, momenta: Array
    ) -> Array:
        """A `sweep` from `ahead` for each momentum. `ahead` and `spare` swap roles after each."""
        for momentum in momenta.tolist():
            norms = self.sweep(ahead, radii, block, spare, momentum)
            ahead, spare = spare, ahead
        return norms

    def relax(self, block: Array, rhs: Array, other: Array, weight: float, step: float) -> None:
        """One step of a three-term iteration for M x = rhs, written over `other`:

        other = weight * block + (1 - weight) * other + step * (rhs - M @ block).
        """
        finish_relaxing(self.multiply(block), block, rhs, other, weight, step)

    def relaxations(
        self, block: Array, rhs: Array, other: Array, weights: Array, share: float
    ) -> Array:
        """`relax` with each weight and that share of it as the step. Returns the newest block."""
        for weight in weights.tolist():
            self.relax(block, rhs, other, weight, share * weight)
            block, other = other, block
        return block

    def lanczos_start(self, rng: np.random.Generator) -> Array:
        return (
            self.random(rng, self.lanczos_starts) if self.lanczos_starts > 1 else self.random(rng)
        )

    def lanczos(self, recurrence: Recurrence, steps: int) -> tuple[Array, Array]:
        """About so many Lanczos steps. Returns the new diagonal and off-diagonal entries."""
        alphas, betas, total = [], [], self.processes.sum
        for _ in range(steps):
            alphas.append(
                total(self.lanczos_product(recurrence)) / (recurrence.norm * recurrence.norm)
            )
            betas.append(sqrt(total(self.lanczos_shift(recurrence, alphas[-1]))))
            recurrence.turn(betas[-1:])
            if not betas[-1] > 0:
                break
        return np.array(alphas), np.array(betas)

    def lanczos_product(self, recurrence: Recurrence) -> float:
        """The first half of a step. Returns this process's share of the current vector's energy."""
        recurrence.image = self.multiply(recurrence.current)
        return inner(recurrence.current, recurrence.image)

    def lanczos_shift(self, recurrence: Recurrence, alpha: float) -> float:
        """The second half. Returns this process's share of the square of the next norm."""
        return recurrence.combine(alpha)


@cache
def sweep_momenta(sweeps: int, momentum: float) -> Array:
    """For `Operator.sweeps`. The last norms are those of a block that was not extrapolated."""
    return np.where(np.arange(sweeps) == sweeps - 2, 0.0, momentum)


class ProductOperator(Operator):
    """diag(scale) M diag(scale), for an M that is known only through a function."""

    def __init__(
        self,
        product: Callable[[Array], Array],
        scale: Array,
        dtype: Any,
        processes: Processes = ALONE,
    ) -> None:
        super().__init__(len(scale), dtype, processes)
        self._product, self._scale = product, scale

    def multiply(self, block: Array) -> Array:
        return scale_rows(self._scale, self._product(scale_rows(self._scale, block)))
