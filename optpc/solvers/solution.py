"""What `Solver.solve` returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optpc.linalg.arrays import Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """The solutions, and how good each one is.

    The four figures have an entry for each column of B. For a vector b they are NumPy scalars.

    Attributes
    ----------
    x : ndarray
        A vector for a vector, or a column for each column of B.
    residual : ndarray
        ``norm(b - A @ x)``, recomputed from A at the end.
    relative_residual : ndarray
        What `rtol` bounds: ``residual / norm(b)``, or for least squares the same ratio for the
        normal equations. It is recomputed too.
    iterations : ndarray
        The steps that the column took part in. Each step of a polynomial counts, so this is
        about the number of products with A (and with Aᴴ, for least squares).
    converged : ndarray
        Whether the column meets the tolerance.
    status : str
        How it ended, in plain words.
    method : str
        The methods that were used, joined by "+".
    seconds : float
        The time of this call, with any set-up that it did.

    See Also
    --------
    Solver.solve : Returns a `Solution`.

    Examples
    --------
    >>> import optpc
    >>> result = optpc.Solver([[4.0, 1.0], [1.0, 3.0]]).solve([[6.0, 4.0], [7.0, 1.0]])
    >>> result.x[:, 0].round(6), result.converged
    (array([1., 2.]), array([ True,  True]))
    """

    x: Array
    residual: Array
    relative_residual: Array
    iterations: Array
    converged: Array
    status: str
    method: str
    seconds: float

    def __repr__(self) -> str:
        count = np.size(self.converged)
        rows = {
            "largest relative residual": f"{np.max(self.relative_residual, initial=0):.3g}",
            "most iterations": f"{np.max(self.iterations, initial=0):,}",
            "time": f"{self.seconds:.3g} s",
        }
        title = (
            f'Solution for {count:,} right-hand side{"s" * (count != 1)}, method="{self.method}"'
        )
        table = (f"  {name:28}{value:>10}" for name, value in rows.items())
        return "\n".join([title, *table, f"  {self.status}"])
