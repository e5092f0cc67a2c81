"""``optpc compare``."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from optpc.cli.console import MISTAKES, Console, Exit, counted, duration
from optpc.cli.flags import Command, Number, json_flag, optimizer_flags, plot_flag, reader_flags
from optpc.cli.paths import require_files, require_readable
from optpc.cli.scale import asks_for_baseline, exit_code
from optpc.cli.verdict import BASELINES, LABELS, Measurement, Verdict, phrase

if TYPE_CHECKING:
    from optpc.cli.recipes import Recipes
    from optpc.linalg.arrays import DenseOrSparse
    from optpc.scaling import Scaling

_RIGHT_HAND_SIDES = 3


@reader_flags
@optimizer_flags
@click.command(cls=Command, short_help="Tell which preconditioner is the fastest.")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@plot_flag
@json_flag
@click.option(
    "--solver",
    type=click.Choice(["auto", "cg", "cgnr", "minres", "bicgstab"]),
    default="auto",
    metavar="NAME",
    help="cg, cgnr (normal equations), minres or bicgstab. Default: what suits the matrix.",
)
@click.option(
    "--solves",
    type=click.IntRange(min=1),
    default=1,
    metavar="N",
    help="The number of solves to recommend for. Default: 1.",
)
@click.option(
    "--solve-rtol",
    type=Number(min=0, max=1, min_open=True, max_open=True),
    default=1e-6,
    metavar="TOL",
    help="The relative residual to count iterations to. Default: 1e-6.",
)
@click.option(
    "--solve-maxiter", type=click.IntRange(min=1), metavar="N", help="Give a solve up after this."
)
@click.pass_obj
def compare(console: Console, /, files: tuple[str, ...], plot: str | None, **settings: Any) -> Exit:
    """Solve with no scaling, Jacobi, Ruiz and ours, and say which is the fastest.

    Ours are "blocks", as from AutoPreconditioner; "optimal", with the lowest condition number; and
    "tuned", for the fewest CG iterations. --objective keeps one of the last two. It ends with the
    PETSc options and the line of Python that it recommends.

    \b
    Examples:
      optpc compare matrix.mtx --plot report.png
      optpc compare data.csv --target price --solves 1000
      optpc compare matrices/*.mtx --time-limit 10 --json
    """
    if plot is not None:
        if len(files) > 1:
            raise ValueError("--plot draws one matrix. Name one file, or leave it out.")
        require_files(files, [plot])

        from optpc.plot import require_picture

        require_picture(plot)
    if asks_for_baseline(settings["options"]):
        raise ValueError("this --method is a baseline, and compare needs an optimiser. Drop it.")
    results, codes = [], set()
    for file in files:
        console.subject = file if len(files) > 1 else ""
        try:
            result, code = _compare_one(console, file, plot, **settings)
        except BrokenPipeError:
            raise
        except Exception as error:
            if len(files) == 1 and not isinstance(error, MISTAKES):
                raise
            mistake = isinstance(error, MISTAKES)
            message = console.describe(error) if mistake else f"a bug in optpc ({error!r})"
            message = message if message.startswith(file) else f"{file}: {message}"
            console.complain("error", message)
            result, code = {"file": file, "error": message}, Exit.BAD_INPUT if mistake else Exit.BUG
        results.append(result)
        codes.add(code)
        if len(files) > 1 and "error" not in result:
            console.say("")
    if len(files) > 1:
        console.say("Summary")
        heads = ("file", "fastest in the end", "ours pays after", "direct solve wins after")
        console.table([heads, *map(_summary, results)])
    console.report({"results": results})
    return min(codes - {Exit.DONE}, default=Exit.DONE)


def _compare_one(
    console: Console,
    file: str,
    plot: str | None,
    solver: str,
    solves: int,
    solve_rtol: float,
    solve_maxiter: int | None,
    options: dict[str, Any],
    reader: dict[str, Any],
) -> tuple[dict[str, Any], Exit]:
    require_readable(file)

    from optpc.cli import matrices, measurements, scaling_files
    from optpc.cli.recipes import Recipes
    from optpc.matrices import as_stored
    from optpc.plot import plot_scaling
    from optpc.solvers.monitored_solve import SOLVERS, MonitoredSolve

    contents = matrices.read(file, reader)
    A, given = contents.matrix, matrices.as_given(contents)
    # The labels of --blocks are read into the copy, and the recipes name their file.
    flags, options = options, dict(options)
    about = matrices.introduce(console, file, A)
    first, side = matrices.scale_as_suits(console, given, options)
    monitored = MonitoredSolve(A, first, solver)
    optimized = {"tuned" if options.get("objective") == "iterations" else "optimal": first}
    if "objective" not in options and monitored.solver != "bicgstab":
        optimized |= _tuned(console, given, first, options)

    has_rhs = contents.rhs is not None and contents.rhs.any()
    if has_rhs:
        B = as_stored(contents.rhs, "b").entries
        B = B[:, B.any(axis=0)][:, :_RIGHT_HAND_SIDES]
    else:
        B = monitored.random_rhs(_RIGHT_HAND_SIDES)
    contenders = measurements.baselines(given, monitored, first)
    if blocks := measurements.with_blocks(monitored, solves, options.get("blocks")):
        contenders.append(blocks)
    contenders += (measurements.with_scaling(*each) for each in optimized.items())
    lines = measurements.time_solves(monitored, contenders, B, solve_rtol, solve_maxiter)
    cheap = [line for line in lines if line.name in BASELINES]
    steps = min(cheap, key=lambda line: (not line.converged, line.iterations)).iterations
    direct = measurements.direct_solve(monitored, B[:, 0], solve_rtol, steps)
    verdict = Verdict(lines, direct, solves)
    text = f"Verdict: {verdict}{_remarks(verdict, lines, first)}"

    sides = counted(B.shape[1], "right-hand side")
    console.explain(
        f"{SOLVERS[monitored.solver]} to a relative residual of {solve_rtol:g}, on "
        + (f"{sides} from the file" if has_rhs else sides.replace(" ", " random ", 1))
        + (f", for the shift {first.shift:.3g}" if first.shift else "")
    )
    _print_table(console, lines, direct)
    if plot is not None:
        plot_scaling(first, A, rhs=B[:, 0], path=plot, title=Path(file).name)
        console.say(f"  wrote {plot}", "")
    console.explain(text)
    recipes = Recipes(monitored, first, flags, solves, solve_rtol)
    result = {
        **about,
        **side,
        "solver": monitored.solver,
        "solve_rtol": solve_rtol,
        "rhs": "file" if has_rhs else "random",
        "scalings": {line.name: asdict(line) for line in lines},
        "direct": direct or None,
        "direct_wins_after": verdict.direct_wins_after,
        "optimizer": scaling_files.figures(first),
        "best": verdict.best,
        "pays_after": next((line.pays_after for line in lines if line.name == verdict.best), None),
        "verdict": text,
        "solves": solves,
        "fastest": [{"from_solves": n, "row": cost.name} for n, cost in verdict.stages],
        "recommended": _recommend(console, verdict, recipes),
    }
    return result, exit_code(first, options)


def _tuned(
    console: Console, A: DenseOrSparse, optimal: Scaling, options: dict[str, Any]
) -> dict[str, Scaling]:
    from optpc.cli.matrices import with_progress
    from optpc.cli.measurements import offers_tuning
    from optpc.errors import held_warnings
    from optpc.optimize import optimal_scaling

    if not offers_tuning(A, optimal):
        return {}
    keywords = {**with_progress(options), "side": optimal.side, "objective": "iterations"}
    try:
        # The solves below judge the result, so the search's own warnings add nothing.
        with held_warnings():
            return {"tuned": optimal_scaling(A, **keywords)}
    except ValueError as error:
        console.warn(f"tuning for iterations is left out: {console.describe(error)}")
        return {}


def _print_table(console: Console, lines: list[Measurement], direct: dict[str, Any]) -> None:
    rows = [("", "cond", "iterations", "set-up", "one solve", "pays after")]
    for line in lines:
        count = f"{line.iterations:,.0f}"
        pays = counted(line.pays_after, "solve") if line.pays_after else "never"
        rows.append(
            (
                LABELS.get(line.name, line.name),
                "" if line.cond is None else f"{'≥ ' * (line.name == 'none')}{line.cond:.4g}",
                count if line.converged else f"failed at {count}",
                duration(line.setup_seconds) if line.setup_seconds else "",
                duration(line.solve_seconds) if line.solve_seconds else "",
                "" if line.name in BASELINES else pays,
            )
        )
    if direct:
        times = (duration(direct[key]) for key in ("setup_seconds", "solve_seconds"))
        rows.append((LABELS["direct"], "", "", next(times), next(times), ""))
    console.say("")
    console.table(rows)
    console.say("")


def _remarks(verdict: Verdict, lines: list[Measurement], first: Scaling) -> str:
    text = ""
    cheapest = min(line.cond or 0 for line in lines if line.name in ("jacobi", "ruiz"))
    if not verdict.optimum_pays and cheapest >= 1.5 * first.cond:
        text += (
            f" Our condition number is still {cheapest / first.cond:.3g} times lower, which "
            "Chebyshev iteration and gradient descent do gain from."
        )
    if first.objective == "condition" and not first.converged:
        text += ' The row "optimal" is the best that was found, and not proven to be the optimum.'
    if first.sampled:
        text += f" The condition numbers are those of a sample of {first.sampled:,} rows."
    return text


def _recommend(console: Console, verdict: Verdict, recipes: Recipes) -> dict[str, Any] | None:
    """A direct solve may need too much memory on a larger problem, so it gets a second choice."""
    found = None
    for row in dict.fromkeys(filter(None, (verdict.iterative, verdict.recommended))):
        found = {"row": row, "python": recipes.python(row), "petsc": recipes.petsc(row)}
        purpose = "Recommended" if row == verdict.recommended else "Without a factorisation"
        console.say("", f"  {purpose}, for {counted(verdict.solves, 'solve')}: {phrase(row)}")
        console.say(*[f"    {found['petsc']}"] * bool(found["petsc"]), f"    {found['python']}")
    return found


def _summary(result: dict[str, Any]) -> tuple[str, ...]:
    if "error" in result:
        return result["file"], "error", "", ""
    best, solves, direct = result["best"], result["pays_after"], result["direct_wins_after"]
    return (
        result["file"],
        LABELS.get(best, best) if best else "none converged",
        counted(solves, "solve") if solves else "never",
        counted(direct, "solve") if direct else "",
    )
