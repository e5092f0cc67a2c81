"""The keywords of the PCs, and their names in PETSc's options database."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import fields
from functools import lru_cache
from typing import Any, NamedTuple

from optpc.options import Options, reject_unknown, require_choice
from optpc.spelling import options_named

UPDATES = ("warm", "scratch", "keep")
ON_FAILURE = ("raise", "diverge")
_STEM = "pc_optpc_"
# The words that PETSc takes for a flag. A bare option has the empty value.
_FLAGS = {
    **dict.fromkeys(("", "true", "yes", "on", "1"), True),
    **dict.fromkeys(("false", "no", "off", "0"), False),
}


def _flag(text: str) -> bool:
    return _FLAGS[text.lower()]


def _folder_or_flag(text: str) -> str | bool:
    return _FLAGS.get(text.lower(), text)


def _shift(text: str) -> float | str:
    return text if text == "auto" else float(text)


class _Option(NamedTuple):
    keyword: str
    parse: Callable[[str], object]
    wanted: str
    meaning: str


_OPTIONS = {
    "solves": _Option("solves", float, "a number", "How many solves each matrix serves"),
    "side": _Option("side", str, "symmetric, right, left or both", "What is scaled"),
    "blocks": _Option("blocks", int, "the size of the largest block", "Group the unknowns"),
    "rtol": _Option("rtol", float, "the gap to prove, such as 0.01", "When to stop"),
    "objective": _Option("objective", str, "condition or iterations", "What is minimised"),
    "method": _Option("method", str, "the name of a method", "How the scaling is found"),
    "max_it": _Option("maxiter", int, "a whole number of rounds", "Limit the set-up"),
    "time_limit": _Option("time_limit", float, "seconds", "Limit the set-up"),
    "shift": _Option("shift", _shift, "a number, or auto", "Scale a shifted matrix"),
    "max_spread": _Option("max_spread", float, "a ratio of 1 or more", "Limit the scales"),
    "cache": _Option("cache", _folder_or_flag, "a folder", "Keep scalings between runs"),
    "monitor": _Option("monitor", _flag, "true or false", "Print each round"),
    "update": _Option("update", str, "warm, scratch or keep", "When the matrix changes"),
    "on_failure": _Option("on_failure", str, "raise or diverge", "When the set-up fails"),
}
_OWN_KEYWORDS = ("monitor", "update", "on_failure")


def check_shared(keywords: dict[str, Any]) -> None:
    require_choice("update", keywords.get("update", "warm"), UPDATES)
    require_choice("on_failure", keywords.get("on_failure", "raise"), ON_FAILURE)


def core_options(keywords: dict[str, Any]) -> Options:
    """Those keywords of `OptimalPC` that `optimal_scaling` shares, after a check of all."""
    check_shared(keywords)
    if not isinstance(keywords.get("monitor", False), bool):
        raise TypeError(f"monitor={keywords['monitor']!r} is not a flag. Pass True or False.")
    shared = {key: value for key, value in keywords.items() if key not in _OWN_KEYWORDS}
    reject_unknown(shared)
    return Options(**shared)


def as_keywords(options: Options) -> dict[str, Any]:
    return {field.name: getattr(options, field.name) for field in fields(options)}


def read_database(prefix: str, names: Iterable[str]) -> dict[str, Any]:
    """The keywords that the options database sets for the PC with this prefix."""
    from petsc4py import PETSc

    database, keywords = PETSc.Options(prefix + _STEM), {}
    for name in filter(database.hasName, names):
        option, text = _OPTIONS[name], database.getString(name, "") or ""
        try:
            keywords[option.keyword] = option.parse(text)
        except (ValueError, KeyError):
            raise ValueError(
                f"-{prefix}{_STEM}{name} cannot be {text!r}. Pass {option.wanted}."
            ) from None
    return keywords


def print_help(comm: Any, prefix: str, defaults: dict[str, str], owner: str) -> None:
    """A line for each option, in the form of PETSc's own."""
    from petsc4py import PETSc

    for name, default in defaults.items():
        option = _OPTIONS[name]
        line = f"  -{prefix}{_STEM}{name} <{default}>: {option.meaning}: {option.wanted} ({owner})"
        PETSc.Sys.Print(line, comm=comm)


def ksp_type_option(prefix: str) -> str | None:
    """The type that the database asks for, of the KSP that shares this prefix."""
    from petsc4py import PETSc

    return PETSc.Options(prefix or None).getString("ksp_type", "") or None


def petsc_spelling(prefix: str) -> AbstractContextManager[None]:
    """Within the block, messages name the options of the PC with this prefix, not keywords."""
    return options_named(_spelling(prefix))


@lru_cache
def _spelling(prefix: str) -> dict[str, str]:
    return {each.keyword: f"-{prefix}{_STEM}{name}" for name, each in _OPTIONS.items()}
