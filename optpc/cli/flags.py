"""The flags that several commands share. Each has the name of the library's keyword."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

import click

from optpc.io.options import CHOICES
from optpc.spelling import options_named


class Number(click.FloatRange):
    """A finite number: `click.FloatRange` lets NaN through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


def _shift(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is neither a number nor auto.") from None


def _blocks(text: str) -> int | str:
    """A size, or else the name of a file."""
    try:
        return int(text)
    except ValueError:
        return text


def _sample(text: str) -> float | int | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def _choice(keyword: str) -> Any:
    return click.Choice([str(choice) for choice in CHOICES[keyword]])


def flag(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")


_COUNT = click.IntRange(min=0)
# For each keyword: its type, the name of its value, and its help.
_Table = dict[str, tuple[Any, str | None, str]]
_READER: _Table = {
    "format": (_choice("format"), "NAME", f"One of {', '.join(map(str, CHOICES['format']))}."),
    "name": (str, "NAME", "The variable, array or member, if there are several."),
    "target": (str, "COLUMNS", "The columns, or the array, with the right-hand sides."),
    "columns": (str, "COLUMNS", "Keep these: names, or numbers from 1, as in 1,4-6,age."),
    "exclude": (str, "COLUMNS", "Leave these out."),
    "categorical": (str, "COLUMNS", "Replace these by a 0/1 column for each value."),
    "missing": (_choice("missing"), None, "Drop the rows with gaps, or fill the gaps."),
    "header": (bool, None, "Whether the first row holds names."),
    "skip_rows": (_COUNT, "N", "Lines to leave out at the top."),
    "skip_footer": (_COUNT, "N", "Lines to leave out at the bottom."),
    "delimiter": (str, "CHAR", "One character, tab or space."),
    "decimal": (_choice("decimal"), None, "The decimal mark."),
    "encoding": (str, "NAME", "For text that is neither UTF-8 nor UTF-16."),
    "index_base": (click.IntRange(0, 1), "N", "The first index of a list of entries, or LIBSVM."),
    "n_columns": (_COUNT, "N", "The number of columns of LIBSVM, or of PETSc's text."),
    "symmetry": (
        _choice("symmetry"),
        "KIND",
        "What one listed triangle stands for: symmetric, ...",
    ),
    "scalar": (_choice("scalar"), "TYPE", "The scalar type of a PETSc file, as in complex64."),
    "max_bytes": (Number(min=1), "N", "The limit on the size of the matrix. Default: 4 GiB."),
}
_OPTIMIZER: _Table = {
    "side": (
        click.Choice(["auto", "symmetric", "right", "left", "both"]),
        "SIDE",
        "symmetric, right (columns), left (rows) or both. Default: picked from the matrix.",
    ),
    "blocks": (
        _blocks,
        "SIZE|FILE",
        "Scale by blocks of at most this size, or by a file with a label for each unknown.",
    ),
    "objective": (
        click.Choice(["condition", "iterations"]),
        None,
        "The lowest condition number, or the fewest CG iterations.",
    ),
    "rtol": (Number(min=0, min_open=True), "GAP", "The gap to prove. Default: 0.01."),
    "method": (str, "NAME", "Such as low-rank, interior-point or ruiz. Default: auto."),
    "shift": (_shift, "NUMBER|auto", "Add this multiple of I to A, or to its Gram matrix."),
    "max_spread": (Number(min=1), "RATIO", "The most that the scales of a side may differ by."),
    "sample": (_sample, "ROWS", "For tall data: a number or a share of the rows, or auto."),
    "maxiter": (_COUNT, "N", "The most rounds of the optimiser."),
    "time_limit": (Number(min=0), "SECONDS", "Return the best scaling found by then."),
    "rng": (_COUNT, "SEED", "The seed. Default: 0."),
    "cache": (str, "FOLDER", "Keep results in this folder, and reuse them."),
    "progress": (bool, None, "Show a progress bar. Default: on a terminal."),
}
_KEYWORDS = (*_READER, *_OPTIMIZER, "start", "damp", "least_squares", "scaling", "atol", "solves")


def flag_spelling(reader_prefix: str = "") -> AbstractContextManager[None]:
    """Within the block, the library's messages name flags in place of keywords."""
    return options_named(
        {name: flag(reader_prefix * (name in _READER) + name) for name in _KEYWORDS}
    )


class _Flag(click.Option):
    """A flag that, if given, reaches the command as `keyword` in the dictionary `bundle`."""

    bundle = ""
    keyword = ""


class Command(click.Command):
    """A command that gets its shared flags as dictionaries, and lists the reader's apart."""

    def invoke(self, ctx: click.Context) -> Any:
        for param in self.params:
            if isinstance(param, _Flag):
                bundle = ctx.params.setdefault(param.bundle, {})
                if (value := ctx.params.pop(str(param.name))) is not None:
                    bundle[param.keyword] = value
        with flag_spelling():
            return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": [], "Reading FILE": []}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                reads = isinstance(param, _Flag) and param.bundle == "reader"
                sections["Reading FILE" if reads else "Options"].append(
                    (record[0], param.help or "")
                )
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)


def _bundled(
    bundle: str, table: _Table, keywords: Iterable[str], prefix: str = ""
) -> Callable[[click.Command], click.Command]:
    def add(command: click.Command) -> click.Command:
        for keyword in keywords:
            kind, metavar, text = table[keyword]
            name = flag(prefix + keyword)
            if kind is bool:
                name = f"{name}/{flag(f'{prefix}no_{keyword}')}"
            option = _Flag(
                [name], type=kind, metavar=metavar, help=text, default=None, hidden=bool(prefix)
            )
            option.bundle, option.keyword = bundle, keyword
            command.params.append(option)
        return command

    return add


reader_flags = _bundled("reader", _READER, _READER)
rhs_reader_flags = _bundled("rhs_reader", _READER, _READER, "rhs_")
optimizer_flags = _bundled("options", _OPTIMIZER, _OPTIMIZER)
json_flag = click.option(
    "--json", is_flag=True, expose_value=False, help="Print one JSON object and nothing else."
)
plot_flag = click.option(
    "--plot", metavar="PICTURE", help="Draw the result, as .png, .svg or .pdf."
)
