"""The keywords of `optimal_scaling`, checked once for every caller."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from difflib import get_close_matches
from math import inf
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias

import numpy as np

from optpc.blocks import checked_groups
from optpc.certificate import SIDES, Side
from optpc.scaling import BlockScaling, Step
from optpc.spelling import option

Objective: TypeAlias = Literal["condition", "iterations"]
Purpose: TypeAlias = Literal["scaling", "solving"]
OBJECTIVES: tuple[Objective, ...] = ("condition", "iterations")
BLOCK_METHODS = ("auto", "low-rank", "jacobi")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        listed = ", ".join(f'"{choice}"' for choice in choices)
        given = option(name, value, as_given=True)
        raise ValueError(f"{given} is unknown{_hint(value, choices)}. Use one of {listed}.")


def require_number(name: str, value: Any, wanted: str, holds: Callable[[Any], bool]) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{option(name, value, as_given=True)} is not a number. Pass {wanted}.")
    if not holds(value):
        raise ValueError(f"{option(name, value, as_given=True)} is out of range. Pass {wanted}.")


def _hint(value: object, choices: Collection[str]) -> str:
    close = get_close_matches(str(value), choices, n=1)
    return f' (did you mean "{close[0]}"?)' if close else ""


@dataclass(frozen=True, kw_only=True)
class Options:
    side: Side = "symmetric"
    blocks: Any = None
    rtol: float = 1e-2
    objective: Objective = "condition"
    rhs: Any = None
    method: str = "auto"
    shift: float | str | None = None
    nullspace: Any = None
    max_spread: float | None = None
    diagonal: Any = None
    inverse: Any = None
    sample: int | float | str | None = None
    start: Any = None
    maxiter: int | None = None
    time_limit: float | None = None
    rng: int | np.random.Generator | None = 0
    callback: Callable[[Step], object] | None = None
    progress: bool = False
    cache: bool | str | os.PathLike[str] | None = None
    chosen_for: Purpose | None = None
    """No keyword. It is set where optpc chose the side: the matrix is then not refused for its
    signs or its size, and for "solving" the result must keep up with Jacobi."""

    def __post_init__(self) -> None:
        require_choice("side", self.side, SIDES)
        # `Solver` uses the checks above, and seldom needs the methods, which are slow to import.
        from optpc.methods import METHODS

        require_choice("method", self.method, METHODS)
        require_number("rtol", self.rtol, "a positive number, such as 0.01", lambda x: 0 < x < inf)
        self._check_objective()
        self._check_cache()
        self._check_shift()
        self._check_blocks()
        if self.max_spread is not None:
            require_number(
                "max_spread", self.max_spread, "a ratio of 1 or more, or None", lambda x: x >= 1
            )
        if self.maxiter is not None:
            require_number(
                "maxiter",
                self.maxiter,
                "a whole number of rounds, or None",
                lambda x: isinstance(x, Integral) and int(x) >= 0,
            )
        if self.time_limit is not None:
            require_number("time_limit", self.time_limit, "seconds, or None", lambda x: x >= 0)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback={self.callback!r} cannot be called. Pass a function.")
        if not isinstance(self.progress, bool | np.bool_):
            raise TypeError(f"progress={self.progress!r} is not a flag. Pass True or False.")

    def _check_objective(self) -> None:
        require_choice("objective", self.objective, OBJECTIVES)
        if self.objective == "iterations" and self.side == "both":
            raise ValueError(
                f"{option('objective', 'iterations')} counts the steps of CG, which cannot use "
                f"{option('side', 'both')}. Use {option('side', 'symmetric')} or "
                f"{option('side', 'right')}, or {option('objective', 'condition')}."
            )
        if self.objective != "iterations" and self.rhs is not None:
            raise ValueError(
                "rhs= has no effect on the condition number. Add "
                f"{option('objective', 'iterations')}, or leave it out."
            )

    def _check_blocks(self) -> None:
        blocks = option("blocks")
        if self.blocks is None:
            if isinstance(self.start, BlockScaling):
                raise ValueError(
                    f"{option('start')} has blocks, which a diagonal scaling cannot start from. "
                    f"Pass {blocks} too, or leave {option('start')} out."
                )
            return
        if isinstance(self.blocks, np.ndarray) and not self.blocks.shape:
            object.__setattr__(self, "blocks", self.blocks.item())
        if np.isscalar(self.blocks):
            checked_groups(self.blocks, np.ones((1, 1)))
        if self.side == "both":
            raise ValueError(
                f"{option('side', 'both')} has no blocks. Use {option('side', 'symmetric')}, "
                f'"right" or "left", or leave {blocks} out.'
            )
        if self.method not in BLOCK_METHODS:
            raise ValueError(
                f"{option('method', self.method)} finds only diagonal scalings. With {blocks}, "
                f'use {option("method", "low-rank")}, or "jacobi" for block Jacobi.'
            )
        if self.max_spread is not None:
            raise ValueError(
                f"{option('max_spread')} limits the scales of a diagonal, and blocks have none. "
                f"Pass it or {blocks} alone."
            )

    def _check_cache(self) -> None:
        if not (self.cache is None or isinstance(self.cache, bool | np.bool_ | str | os.PathLike)):
            raise TypeError(
                f"cache={self.cache!r} is not a folder. Pass a path, or True for the platform's "
                "cache folder."
            )
        if isinstance(self.cache, str) and not self.cache:
            raise ValueError(f"{option('cache')} names no folder. Pass a path, or leave it out.")

    def _check_shift(self) -> None:
        if isinstance(self.shift, str):
            require_choice("shift", self.shift, ["auto"])
        elif self.shift is not None:
            wanted = 'a finite number of 0 or more, "auto", or None'
            require_number("shift", self.shift, wanted, lambda x: 0 <= x < inf)
        if self.shift and self.side == "both":
            raise ValueError(
                f"{option('shift')} has no meaning for {option('side', 'both')}. Shift A yourself, "
                "or use another side."
            )
        if self.nullspace is not None and self.side not in ("symmetric", "right"):
            raise ValueError(
                f'nullspace= is for {option("side", "symmetric")} and "right". Leave it out: '
                f"{option('side', self.side)} finds the rank by itself."
            )
        if self.nullspace is not None and self.shift:
            raise ValueError(
                f"a shifted matrix has no null space. Pass {option('shift')} or nullspace= alone."
            )

    @property
    def spread_limit(self) -> float:
        """`max_spread` as a float, which is infinite if there is no cap."""
        try:
            return inf if self.max_spread is None else float(self.max_spread)
        except OverflowError:
            return inf

    def generator(self) -> np.random.Generator:
        try:
            return np.random.default_rng(self.rng)
        except (TypeError, ValueError):
            raise TypeError(
                f"rng={self.rng!r} is no seed. Pass a non-negative integer or a NumPy Generator."
            ) from None


def reject_unknown(keywords: Collection[str]) -> None:
    """Name a keyword that `optimal_scaling` does not have, and those that it has."""
    known = [field.name for field in fields(Options) if field.name != "chosen_for"]
    for keyword in keywords:
        if keyword not in known:
            raise TypeError(
                f"{keyword}= is not an option{_hint(keyword, known)}. "
                f"The options are {', '.join(known)}."
            )
