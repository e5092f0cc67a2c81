"""A matrix that was computed, such as an inverse, is Hermitian only to about eps times its cond."""

from __future__ import annotations

from optpc.reductions.chain import Chain, Reduction

MOST_ASYMMETRY = 1e-2
"""With a unit diagonal, more than this is never taken for rounding, whatever the cond."""
# LAPACK's inverses stay within eps * cond. This leaves room for a few more operations.
_GROWTH = 4


def hermitian_part(chain: Chain, asymmetry: float) -> Chain:
    part = chain.matrix.hermitian_part()
    remark = (
        f"the figures describe the Hermitian part of A, whose asymmetry of {asymmetry:.1g} is "
        "taken for rounding"
    )
    return chain.then(Reduction(remark), part, described=part)


def rounding_explains(asymmetry: float, epsilon: float, cond: float) -> bool:
    return asymmetry <= _GROWTH * epsilon * cond
