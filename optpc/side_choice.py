"""Which side suits a matrix, for `side="auto"`, the preconditioners and the command line.

The choice needs only the shape of the matrix and a function that scales it. So it is the same
for SciPy and for PETSc, on any number of ranks.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from math import inf

from optpc.certificate import Side
from optpc.errors import WrongSideError
from optpc.methods import METHODS
from optpc.options import Options, Purpose
from optpc.scaling import Scaling

Scale = Callable[[Options], Scaling]


def scale_on_suitable_side(
    shape: tuple[int, int], options: Options, scale: Scale, purpose: Purpose
) -> Scaling:
    """`scale(options)` on the side that suits the matrix. Its status says which, and why."""
    chosen = replace(options, chosen_for=purpose)
    scaling, refusal = None, None
    if shape[0] == shape[1]:
        # A positive definite matrix goes first as it is, and shares its cache entry with a call
        # that names the side. The second attempt may change signs and decouple Dirichlet rows.
        scaling, refusal = try_symmetric(scale, options, chosen)
    if scaling is not None:
        reason = why_symmetric(scaling)
    elif refusal is not None and (options.nullspace is not None or options.inverse is not None):
        raise refusal
    else:
        side, reason = other_side(shape, options)
        if refusal is not None:
            reason += f" ({refusal.finding.rstrip('.')})"
        scaling = scale(replace(chosen, side=side))
    return replace(scaling, status=f"{scaling.status}; side {scaling.side} was chosen: {reason}")


def try_symmetric(scale: Scale, *attempts: Options) -> tuple[Scaling | None, WrongSideError | None]:
    """The first of these attempts that the matrix allows, or else why the first was refused."""
    refusal = None
    for options in attempts if allows(attempts[0], "symmetric") else ():
        try:
            return scale(replace(options, side="symmetric")), None
        except WrongSideError as error:
            # A traceback would keep the matrix alive, and PETSc must free that on all ranks alike.
            refusal = refusal or WrongSideError(error.finding, error.remedy)
    return None, refusal


def why_symmetric(scaling: Scaling, kind: str = "Hermitian (symmetric)") -> str:
    semi = "semi" * (scaling.rank is None or "rank-deficient" in scaling.status)
    changed = ", once shifted," if scaling.shift else ""
    if scaling.phases is not None:
        changed = ", so changed,"
    return f"the matrix{changed} is {kind} positive {semi}definite"


def other_side(
    shape: tuple[int, int], options: Options, *, largest_for_both: float = inf
) -> tuple[Side, str]:
    """The side for a matrix that is not definite, and the reason for it."""
    m, n = shape
    if not allows(options, "right"):
        return "both", "the method scales nothing else"
    if m > n:
        return "right", "the matrix is tall, and scaling its columns keeps a least-squares solution"
    if m < n:
        return "left", "the matrix is wide, and scaling its rows keeps the shortest solution"
    kind = "the matrix is square but not symmetric positive definite"
    if not allows(options, "both"):
        return "right", f"{kind}, and the other options rule out both"
    if n > largest_for_both:
        return "right", f"{kind}. --side both may gain more, but is slower at this size"
    return "both", kind


def allows(options: Options, side: Side) -> bool:
    """Whether the other options make sense on this side."""
    if side not in METHODS[options.method].sides:
        return False
    if side in ("symmetric", "both") and options.sample is not None:
        return False
    one_sided = options.shift or options.blocks is not None or options.objective == "iterations"
    return not (side == "both" and one_sided)
