"""``optpc solve``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import click

from optpc.cli.console import Console, Exit, counted, duration
from optpc.cli.flags import (
    Command,
    Number,
    flag,
    flag_spelling,
    json_flag,
    reader_flags,
    rhs_reader_flags,
)
from optpc.cli.paths import require_files

if TYPE_CHECKING:
    from optpc.io.contents import Contents
    from optpc.linalg.arrays import Array

_NAMED_SCALINGS = ("auto", "jacobi", "optimal")
_ROWS_SHOWN, _COLUMNS_SHOWN = 20, 4
_AMOUNT = Number(min=0)


@rhs_reader_flags
@reader_flags
@click.command(cls=Command, short_help="Solve for one or many right-hand sides.")
@click.argument("file")
@click.argument("rhs", required=False)
@click.option("-o", "--output", metavar="X", help="Write .mtx, .mat, .petsc, .csv or .npy.")
@json_flag
@click.option(
    "--scaling",
    metavar="SCALING",
    default="auto",
    help="auto (the default), jacobi, optimal, or a file from optpc scale.",
)
@click.option("--rtol", type=_AMOUNT, default=1e-8, metavar="TOL", help="Default: 1e-8.")
@click.option("--atol", type=_AMOUNT, default=0.0, metavar="TOL", help="Default: 0.")
@click.option("--maxiter", type=click.IntRange(min=0), metavar="N", help="The most iterations.")
@click.option("--method", default="auto", metavar="NAME", help="auto, cg, block-cg or chebyshev.")
@click.option("--least-squares", is_flag=True, help="Minimise the residual of a square matrix.")
@click.option("--damp", type=_AMOUNT, default=0.0, help="Minimise |A x - b|^2 + damp^2 |x|^2.")
@click.pass_obj
def solve(
    console: Console,
    /,
    file: str,
    rhs: str | None,
    output: str | None,
    scaling: str,
    least_squares: bool,
    damp: float,
    reader: dict[str, Any],
    rhs_reader: dict[str, Any],
    **settings: Any,
) -> Exit:
    """Solve A x = b for each column b of RHS, or for the right-hand sides in FILE itself.

    A tall matrix gives the least-squares solution, and a wide one the shortest. If a residual
    misses the tolerance, the solutions are still written, and the exit code is 3.

    Each flag for reading FILE has a twin for RHS, as in --rhs-name.

    \b
    Examples:
      optpc solve matrix.mtx rhs.mtx -o x.mtx
      optpc solve matrix.mtx rhs.npy --scaling scaling.npz --rtol 1e-10
      optpc solve data.csv --target price -o coefficients.csv
    """
    scaling_file = None if scaling in _NAMED_SCALINGS else scaling
    require_files([file, rhs, scaling_file], [output])
    if rhs is None and rhs_reader:
        raise ValueError(f"{flag('rhs_' + next(iter(rhs_reader)))} needs an RHS file to apply to.")

    from optpc.cli import matrices, scaling_files
    from optpc.cli.systems import solve_as_suits
    from optpc.io.writing import require_ending, write_arrays

    is_table = output is not None and require_ending(output) == ".csv"
    contents = matrices.read(file, reader)
    A, B = matrices.as_given(contents), _right_hand_sides(file, contents, rhs, rhs_reader)
    chosen = scaling if scaling_file is None else scaling_files.read(scaling_file, A)
    about = matrices.introduce(console, file, A)
    problem, solution = solve_as_suits(A, B, chosen, least_squares, damp, settings)

    console.explain(f"{problem}, for {counted(B.shape[1], 'right-hand side')}")
    console.say("")
    console.table(
        [
            ("method", solution.method),
            ("most iterations", f"{solution.iterations.max():,}"),
            ("largest norm of b - A x", f"{solution.residual.max():.3g}"),
            ("largest relative residual", f"{solution.relative_residual.max():.3g}"),
            ("time", duration(solution.seconds)),
        ]
    )
    console.say("")
    console.explain(solution.status)
    figures = dict(vars(solution))
    x = figures.pop("x")
    if output is None:
        _show(console, x, contents.column_names)
        figures |= {"x": x.real.T, **({"x_imag": x.imag.T} if x.dtype.kind == "c" else {})}
    else:
        write_arrays(output, {"x": x}, labels=contents.column_names if is_table else None)
        console.say(f"  wrote {output}")
    console.report({**about, "problem": problem, "written": [output] if output else [], **figures})
    return Exit.DONE if solution.converged.all() else Exit.MISSED_TOLERANCE


def _right_hand_sides(
    file: str, contents: Contents, rhs: str | None, keywords: dict[str, Any]
) -> Array:
    from optpc.io.reading import read_rhs
    from optpc.matrices import as_stored

    if rhs is None and contents.rhs is None:
        raise ValueError(
            f"{file} holds no right-hand side. Name a file of them after it, or a column or "
            "array of its own with --target."
        )
    with flag_spelling("rhs_"):
        block = contents.rhs if rhs is None else read_rhs(rhs, contents.matrix.shape[0], **keywords)
    try:
        return cast("Array", as_stored(block, "b").entries)
    except ValueError as error:
        raise ValueError(f"{rhs or file}: {error}") from None


def _show(console: Console, x: Array, names: Sequence[str] | None) -> None:
    part = x[:_ROWS_SHOWN, :_COLUMNS_SHOWN]
    labels = names or [f"x[{i}]" for i in range(len(part))]
    console.say("")
    console.table(
        [(labels[i][:40], *(f"{value:.8g}" for value in row)) for i, row in enumerate(part)]
    )
    if part.shape != x.shape:
        console.say(f"  This is a part of the {len(x):,} x {x.shape[1]:,} solution. -o writes all.")
