"""``optpc verify``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from optpc.cli.console import Console, Exit
from optpc.cli.flags import Command, json_flag, reader_flags
from optpc.cli.paths import require_files

if TYPE_CHECKING:
    from optpc.linalg.arrays import DenseOrSparse
    from optpc.scaling import Scaling


@reader_flags
@click.command(cls=Command, short_help="Recheck a saved scaling and its proof.")
@click.argument("file")
@click.argument("scaling_file", metavar="SCALING")
@json_flag
@click.pass_obj
def verify(console: Console, file: str, scaling_file: str, reader: dict[str, Any]) -> Exit:
    """Recompute all that SCALING claims of the matrix in FILE.

    The exit code is 4 if a claim does not hold. A scaling in a plain format claims nothing and
    holds no proof, so it is only measured.

    \b
    Examples:
      optpc verify matrix.mtx scaling.npz
      optpc verify data.csv scales.csv --target price
    """
    require_files([file, scaling_file])

    from optpc.cli import matrices, scaling_files

    A = matrices.as_given(matrices.read(file, reader))
    scaling = scaling_files.read(scaling_file, A)
    about = matrices.introduce(console, file, A)
    found = (_measure if scaling.method == scaling_files.PLAIN else _recheck)(console, A, scaling)
    console.report({**about, "scaling": scaling_file, **found})
    return Exit.DONE if found["holds"] else Exit.FAILED_PROOF


def _recheck(console: Console, A: DenseOrSparse, scaling: Scaling) -> dict[str, Any]:
    from optpc import verification
    from optpc.scaling import percent

    found, has_proof = verification.verify(A, scaling), scaling.certificate is not None
    shift = f", for the shift {scaling.shift:.5g}" if scaling.shift else ""
    sample = f", claimed for a sample of {scaling.sampled:,} only" if scaling.sampled else ""
    console.say(f"  side {scaling.side}{shift}{sample}", "")
    console.table(
        [
            ("", "claimed", "recomputed"),
            ("cond", f"{scaling.cond:.5g}", f"{found.cond:.5g}".replace("nan", "-")),
            ("lower bound", f"{scaling.lower_bound:.5g}", f"{found.lower_bound:.5g}"),
        ]
    )
    console.say("")
    faults = list(found.faults)
    if faults:
        console.say("  The scaling does not hold for this matrix:")
        for fault in faults:
            console.explain(fault, "    ")
    elif has_proof:
        console.explain(f"The proof holds: cond is within {percent(found.gap)} of the optimum.")
    else:
        console.explain("The figures hold. The file holds no proof of how near the optimum is.")
    return {
        "side": scaling.side,
        "holds": found.holds,
        "proof": has_proof,
        "cond": found.cond,
        "cond_baseline": scaling.cond_baseline if found.holds and not scaling.sampled else None,
        "lower_bound": found.lower_bound,
        "gap": found.gap,
        "faults": faults,
    }


def _measure(console: Console, A: DenseOrSparse, scaling: Scaling) -> dict[str, Any]:
    from dataclasses import replace

    from optpc import verification
    from optpc.errors import NotPositiveDefiniteError
    from optpc.optimize import optimal_scaling
    from optpc.solvers.monitored_solve import baseline_name

    try:
        baseline = optimal_scaling(A, scaling.side, method="jacobi")
    except NotPositiveDefiniteError:
        scaling = replace(scaling, side="both")
        baseline = optimal_scaling(A, "both", method="jacobi")
    cond, name = verification.verify(A, scaling).cond, baseline_name(scaling.side)
    console.say(f"  side {scaling.side}, judging by the scales", "")
    console.table(
        [
            (f"cond with {name}", f"{baseline.cond:.5g}"),
            ("cond with these scales", f"{cond:.5g}"),
        ]
    )
    console.say("")
    console.explain(
        "The file holds the scales and no proof, so they were only measured. "
        "optpc scale -o scaling.npz keeps the proof."
    )
    if not cond <= 1.01 * baseline.cond:
        console.warn(
            f"these scales give a higher cond than {name}. They may be for another matrix, a "
            "shift or another objective."
        )
    return {
        "side": scaling.side,
        "holds": True,
        "proof": False,
        "cond": cond,
        "cond_baseline": baseline.cond,
        "lower_bound": 1.0,
        "gap": cond - 1,
        "faults": [],
    }
