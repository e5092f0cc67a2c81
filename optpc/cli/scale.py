"""``optpc scale``."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from optpc.cli.console import Console, Exit
from optpc.cli.flags import Command, json_flag, optimizer_flags, plot_flag, reader_flags
from optpc.cli.paths import require_files

if TYPE_CHECKING:
    from optpc.scaling import Scaling


@reader_flags
@optimizer_flags
@click.command(cls=Command, short_help="Find the best scaling, and write or draw it.")
@click.argument("file")
@click.option(
    "-o",
    "--output",
    "outputs",
    metavar="SCALING",
    multiple=True,
    help="Write .npz (with the proof), .mtx, .mat, .petsc, .csv or .npy. May be repeated.",
)
@plot_flag
@json_flag
@click.option("--start", metavar="SCALING", help="Start from the scaling of a similar matrix.")
@click.pass_obj
def scale(
    console: Console,
    file: str,
    outputs: tuple[str, ...],
    plot: str | None,
    start: str | None,
    options: dict[str, Any],
    reader: dict[str, Any],
) -> Exit:
    """Find the scaling diag(row) A diag(col), or one by --blocks, with the lowest condition number.

    If the gap that --rtol asks for is not proven, the best scaling found is still written, and
    the exit code is 3.

    \b
    Examples:
      optpc scale matrix.mtx -o scaling.npz --plot report.png
      optpc scale matrix.mtx --blocks 8 -o scaling.npz
      optpc scale data.csv --target price --categorical town -o scales.csv
      optpc scale matrix.mat --side both --time-limit 60 --json
    """
    labels = options.get("blocks")
    require_files([file, start, labels if _names_file(labels) else None], [*outputs, plot])

    from optpc.cli import matrices, scaling_files
    from optpc.plot import plot_scaling, require_picture

    for output in outputs:
        scaling_files.require_format(output, with_blocks="blocks" in options)
    if plot is not None:
        require_picture(plot)
    contents = matrices.read(file, reader)
    A = contents.matrix
    if start is not None:
        options["start"] = scaling_files.read(start, A)
    about = matrices.introduce(console, file, A)
    scaling, side = matrices.scale_as_suits(console, matrices.as_given(contents), options)

    _, *table, _ = repr(scaling).splitlines()
    console.say("", *table, "")
    console.explain(scaling.status)
    if options.get("objective") != "iterations" and not asks_for_baseline(options):
        console.explain(_gain(scaling))
    for output in outputs:
        description = scaling_files.write(output, scaling, contents.column_names)
        console.say(f"  wrote {output}: {description}")
    if plot is not None:
        plot_scaling(scaling, A, path=plot, title=Path(file).name)
        console.say(f"  wrote {plot}")
    written = [*outputs, *([plot] if plot else [])]
    scales = {} if outputs else scaling_files.arrays(scaling)
    console.report(
        {**about, **side, **scaling_files.figures(scaling), "written": written, **scales}
    )
    return exit_code(scaling, options)


def _names_file(blocks: object) -> bool:
    return isinstance(blocks, str) and Path(blocks).exists()


def exit_code(scaling: Scaling, options: dict[str, Any]) -> Exit:
    """A baseline aims at no tolerance, and so misses none."""
    return Exit.DONE if scaling.converged or asks_for_baseline(options) else Exit.MISSED_TOLERANCE


def asks_for_baseline(options: dict[str, Any]) -> bool:
    from optpc.methods import METHODS

    method = options.get("method", "auto")
    return method in METHODS and METHODS[method].heuristic


def _gain(scaling: Scaling) -> str:
    from optpc.solvers.monitored_solve import baseline_name

    baseline, gain = baseline_name(scaling.side), scaling.cond_baseline / scaling.cond
    if scaling.cond_baseline <= 1.05 * scaling.lower_bound:
        kind = "diagonal scaling" if scaling.blocks is None else "scaling with these blocks"
        return f"No {kind} is even 5% better than {baseline} here."
    if gain < 1.005:
        return f"Nothing better than {baseline} was found."
    return (
        f"That is {gain:.3g} times lower than with {baseline}. It need not mean fewer "
        "iterations: optpc compare counts them."
    )
