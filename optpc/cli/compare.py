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

if TYPE_CHECKING:
    from optpc.cli.measurements import Measurement
    from optpc.linalg.arrays import DenseOrSparse
    from optpc.scaling import Scaling

_RIGHT_HAND_SIDES = 3
_LABELS = {"none": "no scaling", "jacobi": "Jacobi", "ruiz": "Ruiz"}


@reader_flags
@optimizer_flags
@click.command(cls=Command, short_help="Tell whether optimal scaling is worth it.")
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
    """Solve with no scaling, Jacobi, Ruiz and ours, and say after how many solves ours pays.

    Ours are "optimal", with the lowest condition number, and "tuned", for the fewest CG
    iterations. --objective keeps one of them. A file that cannot be read does not stop the rest.

    \b
    Examples:
      optpc compare matrix.mtx --plot report.png
      optpc compare data.csv --target price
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
        heads = ("file", "best scaling", "ours pays after", "direct solve wins after")
        console.table([heads, *map(_summary, results)])
    console.report({"results": results})
    return min(codes - {Exit.DONE}, default=Exit.DONE)


def _compare_one(
    console: Console,
    file: str,
    plot: str | None,
    solver: str,
    solve_rtol: float,
    solve_maxiter: int | None,
    options: dict[str, Any],
    reader: dict[str, Any],
) -> tuple[dict[str, Any], Exit]:
    require_readable(file)

    from optpc.cli import matrices, measurements, scaling_files
    from optpc.matrices import as_stored
    from optpc.plot import plot_scaling
    from optpc.solvers.monitored_solve import SOLVERS, MonitoredSolve

    contents = matrices.read(file, reader)
    A = contents.matrix
    about = matrices.introduce(console, file, A)
    first, side = matrices.scale_as_suits(console, A, options)
    monitored = MonitoredSolve(A, first, solver)
    optimized = {"tuned" if options.get("objective") == "iterations" else "optimal": first}
    if "objective" not in options and monitored.solver != "bicgstab":
        optimized |= _tuned(console, A, first, options)

    has_rhs = contents.rhs is not None and contents.rhs.any()
    if has_rhs:
        B = as_stored(contents.rhs, "b").entries
        B = B[:, B.any(axis=0)][:, :_RIGHT_HAND_SIDES]
    else:
        B = monitored.random_rhs(_RIGHT_HAND_SIDES)
    compared = measurements.scalings_to_compare(A, monitored, optimized)
    lines = measurements.time_solves(monitored, compared, B, solve_rtol, solve_maxiter)
    baseline = measurements.best_baseline(lines)
    direct = measurements.direct_solve(monitored, B[:, 0], solve_rtol, baseline.iterations)
    best, verdict = _verdict(lines, baseline, direct, first)

    sides = counted(B.shape[1], "right-hand side")
    console.explain(
        f"{SOLVERS[monitored.solver]} to a relative residual of {solve_rtol:g}, on "
        + (f"{sides} from the file" if has_rhs else sides.replace(" ", " random ", 1))
        + (f", for the shift {first.shift:.3g}" if first.shift else "")
    )
    _print_table(console, lines, direct)
    console.explain(verdict)
    if plot is not None:
        plot_scaling(first, A, rhs=B[:, 0], path=plot, title=Path(file).name)
        console.say(f"  wrote {plot}")
    result = {
        **about,
        **side,
        "solver": monitored.solver,
        "solve_rtol": solve_rtol,
        "rhs": "file" if has_rhs else "random",
        "scalings": {line.name: asdict(line) for line in lines},
        "direct": direct or None,
        "direct_wins_after": measurements.direct_wins_after(direct, best),
        "optimizer": scaling_files.figures(first),
        "best": best.name if best.converged else None,
        "pays_after": best.pays_after,
        "verdict": verdict,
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
                _LABELS.get(line.name, line.name),
                f"{'≥ ' * (line.name == 'none')}{line.cond:.4g}",
                count if line.converged else f"failed at {count}",
                duration(line.setup_seconds) if line.setup_seconds else "",
                duration(line.solve_seconds) if line.solve_seconds else "",
                "" if line.is_baseline else pays,
            )
        )
    if direct:
        times = (duration(direct[key]) for key in ("setup_seconds", "solve_seconds"))
        rows.append(("direct solve", "", "", next(times), next(times), ""))
    console.say("")
    console.table(rows)
    console.say("")


def _verdict(
    lines: list[Measurement], baseline: Measurement, direct: dict[str, Any], first: Scaling
) -> tuple[Measurement, str]:
    """The scaling to use, and why."""
    from optpc.cli.measurements import direct_wins_after

    name = _LABELS[baseline.name]
    paying = [line for line in lines if line.pays_after]
    best = min(paying, key=lambda line: line.iterations, default=baseline)
    if paying:
        how = "optpc scale" + " --objective iterations" * (best.name == "tuned")
        text = f"The {best.name} scaling ({how}) "
        if baseline.converged:
            saving, solves = 1 - best.iterations / baseline.iterations, best.pays_after or 1
            text += f"saves {saving:.0%} of the iterations against {name}, and repays its set-up "
            later = f"after about {solves:,} solves. For fewer, use {name}."
            text += later if solves > 1 else "in the first solve."
        else:
            text += "converged, and the cheap ones did not within their limit."
    elif baseline.converged:
        text = (
            "Optimal scaling never pays for this solver: it saves no iterations to speak of. "
            f"Use {name}."
        )
    else:
        text = (
            "This solver converged under none of them. Try another --solver or a higher "
            "--solve-maxiter, or a stronger preconditioner than a diagonal one."
        )
    cheapest = min(line.cond for line in lines if line.name in ("jacobi", "ruiz"))
    if not paying and cheapest >= 1.5 * first.cond:
        text += (
            f" Our condition number is still {cheapest / first.cond:.3g} times lower, which "
            "Chebyshev iteration and gradient descent do gain from."
        )
    if first.objective == "condition" and not first.converged:
        text += ' The row "optimal" is the best that was found, and not proven to be the optimum.'
    if first.sampled:
        text += f" The condition numbers are those of a sample of {first.sampled:,} rows."
    if after := direct_wins_after(direct, best):
        when = f"after about {after:,} solves" if after > 1 else "from the first solve"
        text += f" A direct solve {f'is faster {when}' if best.converged else 'works here'}."
    return best, f"Verdict: {text}"


def _summary(result: dict[str, Any]) -> tuple[str, ...]:
    if "error" in result:
        return result["file"], "error", "", ""
    best, solves, direct = result["best"], result["pays_after"], result["direct_wins_after"]
    return (
        result["file"],
        _LABELS.get(best, best) if best else "none converged",
        counted(solves, "solve") if solves else "never",
        counted(direct, "solve") if direct else "",
    )
