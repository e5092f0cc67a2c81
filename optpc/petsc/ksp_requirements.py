"""What each KSP expects of its PC, and so which matrix to scale and which factors to apply."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optpc.blocks.algebra import hermitian_form
from optpc.certificate import Side
from optpc.errors import warn
from optpc.linalg.arrays import Array
from optpc.linalg.operators import Processes
from optpc.petsc.reading import is_normal
from optpc.petsc.shell import Mat, acts_alike, is_gram, is_square
from optpc.scaling import BlockScaling, Scaling
from optpc.spelling import option

NORMAL_EQUATIONS = ("lsqr", "cgne", "cgls")
_NEED_SYMMETRY = (
    *("cg", "groppcg", "pipecg", "pipecgrr", "pipelcg", "pipeprcg", "pipecg2", "fcg", "pipefcg"),
    *("cr", "pipecr", "minres", "symmlq", "nash", "stcg", "gltr", "qcg"),
)

Product = Callable[[Array, Array], object]
"""Writes the image of its first argument into its second."""


@dataclass(frozen=True)
class Target:
    """`side` of `mat` is scaled. If `squared`, the PC stands for inv(Aᴴ A), else for inv(A)."""

    mat: Mat
    side: Side
    squared: bool = False
    applied_twice: bool = False
    """Whether the KSP makes a preconditioner of the normal equations from two applications."""

    def factors(self, scaling: Scaling) -> tuple[Array, Array]:
        """The left and right halves of the preconditioner."""
        if self.squared:
            return scaling.col, scaling.col
        return (np.ones_like(scaling.col) if self.side == "right" else scaling.row), scaling.col

    def block_products(self, scaling: BlockScaling) -> tuple[Product, Product, Product, Product]:
        """The preconditioner, its left half, its right half and its transpose."""
        W = scaling.factor
        if self.applied_twice:
            root = hermitian_form(W).apply
            return root, _copy, root, root
        if self.squared or self.side == "symmetric":
            return W.apply_gram, W.apply_adjoint, W.apply, _conjugated(W.apply_gram)
        if self.side == "right":
            return W.apply, _copy, W.apply, _conjugated(W.apply_adjoint)
        return W.apply_adjoint, W.apply_adjoint, _copy, _conjugated(W.apply)


def _copy(x: Array, out: Array) -> None:
    out[...] = x


def _conjugated(product: Callable[[Array], Array]) -> Product:
    return lambda x, out: _copy(product(x.conj()).conj(), out)


def choose(amat: Mat, pmat: Mat, side: Side | None, ksp: str | None, ranks: Processes) -> Target:
    """What to scale under a KSP of this type. Until that is known, the matrices suggest it."""
    if ksp is None:
        least_squares = not is_square(amat) or (is_normal(pmat) and not is_normal(amat))
        ksp = "lsqr" if least_squares else None
    if ksp == "cgne":
        mat = amat if is_normal(pmat) or is_gram(pmat, amat, ranks) else pmat
        return Target(mat, side or "right", applied_twice=True)
    if ksp in NORMAL_EQUATIONS and side != "symmetric":
        return Target(amat, side or "right", squared=True)
    return Target(pmat, side or "symmetric")


def check(target: Target, amat: Mat, pmat: Mat, ksp: str, ranks: Processes) -> None:
    """Refuse a set-up in which the KSP would get an operator that it does not expect."""
    name, chosen, right = ksp.upper(), option("side", target.side), option("side", "right")
    if ksp == "cgls":
        warn("CGLS never applies its preconditioner, so the scaling is unused. Use -ksp_type lsqr.")
    elif not is_square(pmat):
        raise ValueError(
            "Pmat is {} x {}, and PETSc applies a PC only if it is square. ".format(*pmat.getSize())
            + "For least squares use LSQR, with ksp.setOperators(A, "
            "PETSc.Mat().createNormalHermitian(A)), or MatCreateNormalHermitian in C."
        )
    elif ksp == "lsqr" and target.side == "symmetric":
        if is_square(amat) and acts_alike(amat, pmat, ranks):
            raise ValueError(
                "LSQR needs a preconditioner for the normal equations, but Pmat is A itself, and "
                f"{option('side', 'symmetric')} would give one for A. Use {right}, or pass A^H A "
                "as Pmat."
            )
    elif ksp in NORMAL_EQUATIONS and target.side != "right":
        raise ValueError(
            f"{name} can scale only the columns of A, and {chosen} scales its rows. Use {right}."
        )
    elif ksp in _NEED_SYMMETRY and target.side in ("left", "right"):
        raise ValueError(
            f"{name} scales the rows and the columns alike, so it cannot use {chosen}. Use "
            f"{option('side', 'symmetric')}, or {option('side', 'both')} if A is indefinite."
        )
