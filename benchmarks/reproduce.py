"""The summary tables and distributions of Qu et al., section 4, on a folder of matrices.

As in the paper, condition numbers are those of M = Aᴴ A for a tall or square A, and a gain is
the ratio of two of them. For "right", M is shifted until its condition number is at most 1e8.
For the other sides, nearly singular matrices are left out. Each case is saved when it ends,
so a run that is repeated with the same settings goes on where it stopped.
"""

import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

import optpc
from benchmarks import harness
from optpc.extras import require
from optpc.io.atomic import atomic_write

GAINS = (5, 2, 1.25)
RIVALS = {"right": "jacobi", "left": "jacobi", "both": "ruiz"}
# The paper gives the number of matrices for "right" and "left" only.
PAPER = {
    "right": [391, 121, 190, 261, 2.17, 1.49, "-", 1.29, "-"],
    "left": [89, 31, 55, 81, 2.51, "-", "-", 1.10, "-"],
    "both": ["-", 18, 35, 43, 3.60, "-", 2.10, "-", "-"],
}
PAPER_CG = (148, 102, 46, "-")


def cg_iterations(M, scales):
    """The steps to a relative residual of 1e-6, or None if 100 n are too few."""
    b, steps = np.random.default_rng(0).standard_normal(M.shape[0]), []
    preconditioner = sp.diags_array(scales**2)
    _, info = cg(
        M, b, rtol=1e-6, maxiter=100 * len(b), M=preconditioner, callback=lambda _: steps.append(1)
    )
    return None if info else len(steps)


def measure(A, side, settings):
    """The figures of one case, or why there are none."""
    values = np.linalg.svd(A.toarray(), compute_uv=False)
    if side != "right" and values[-1] <= 1e-10 * values[0]:
        return {"left out": "singular, or cond above 1e10"}
    shift = {"shift": "auto"} if side == "right" else {}
    try:
        scaling, seconds = harness.timed(
            partial(optpc.optimal_scaling, A, side, **settings, **shift)
        )
    except ValueError as error:
        return {"left out": str(error)}
    case = {
        "before": (values[0] ** 2 + scaling.shift) / (values[-1] ** 2 + scaling.shift),
        "after": scaling.cond**2,
        "jacobi": scaling.cond_baseline**2,
        "proven": bool(scaling.converged),
        "seconds": seconds,
    }
    if side == "both":
        case["ruiz"] = optpc.optimal_scaling(A, side, method="ruiz").cond ** 2
    if side == "right":
        M = sp.csr_array(A.conj().T @ A + scaling.shift * sp.eye_array(A.shape[1]))
        case["cg"] = cg_iterations(M, scaling.col)
        case["cg jacobi"] = cg_iterations(M, M.diagonal().real ** -0.5)
    return case


def collect(arguments):
    """For each side, the cases within its size limit: from the results file, or measured now."""
    path = arguments.output / "results.json"
    saved = json.loads(path.read_text()) if path.exists() else {}
    settings = {"rtol": arguments.rtol, "time_limit": arguments.time_limit}
    known = saved.setdefault(f"{arguments.matrices.resolve()} {settings}", {})
    files = (file for file in arguments.matrices.iterdir() if file.suffix != ".csv")
    cases = {side: {} for side in arguments.sides}
    for name in arguments.names or sorted({file.name.partition(".")[0] for file in files}):
        try:
            A = harness.load(arguments.matrices, name)
        except (ValueError, OSError) as error:
            print(f"{name} is skipped: {error}")
            continue
        for side in arguments.sides:
            if A.shape[0] > (arguments.max_size_both if side == "both" else arguments.max_size):
                continue
            if (key := f"{name} {side}") not in known:
                known[key] = measure(A, side, settings)
                with atomic_write(path) as stream:
                    stream.write(json.dumps(saved, indent=1).encode())
            cases[side][name] = known[key]
    return cases


def gains(cases, over):
    return np.array([case[over] / case["after"] for case in cases if over in case])


def summary(cases):
    def median(over):
        return float(np.median(values)) if len(values := gains(cases, over)) else "-"

    return [
        len(cases),
        *(int((gains(cases, "before") >= gain).sum()) for gain in GAINS),
        *(median(over) for over in ("before", "jacobi", "ruiz")),
        float(np.mean([case["seconds"] for case in cases])),
        sum(case["proven"] for case in cases),
    ]


def print_summary(solved):
    labels = [
        "matrices",
        *(f"gain ≥ {gain}" for gain in GAINS),
        "median gain",
        "median gain over Jacobi",
        "median gain over Ruiz",
        "mean seconds",
        "proven within rtol",
    ]
    harness.print_header("", *(f"{side}: {who}" for side in solved for who in ("paper", "optpc")))
    columns = [column for side, cases in solved.items() for column in (PAPER[side], summary(cases))]
    for row in zip(labels, *columns, strict=True):
        harness.print_row(*row)


def print_cg(cases):
    harness.print_header("CG iterations", "matrices", "optimum wins", "Jacobi wins", "ties")
    harness.print_row("paper: gain > 2, and far better than Jacobi", *PAPER_CG)
    selections = {
        "optpc: all": cases,
        "optpc: gain > 2": [case for case in cases if case["before"] > 2 * case["after"]],
        "optpc: gain > 2 over Jacobi too": [
            case for case in cases if min(case["before"], case["jacobi"]) > 2 * case["after"]
        ],
    }
    for label, chosen in selections.items():
        steps = [(case["cg"] or np.inf, case["cg jacobi"] or np.inf) for case in chosen]
        wins, losses = sum(a < b for a, b in steps), sum(a > b for a, b in steps)
        harness.print_row(label, len(chosen), wins, losses, len(chosen) - wins - losses)


def draw(solved, path):
    panels = [
        (f'side="{side}": gain over no scaling', gains(c, "before")) for side, c in solved.items()
    ]
    for side, cases in solved.items():
        rival = RIVALS[side]
        panels.append((f'side="{side}": gain over {rival.title()}', gains(cases, rival)))
    steps = [
        c["cg jacobi"] / c["cg"] for c in solved.get("right", []) if c["cg"] and c["cg jacobi"]
    ]
    if steps:
        panels.append(("CG iterations: Jacobi's over the optimum's", np.array(steps)))
    width = len(solved)
    height = -(-len(panels) // width)
    figure = require("matplotlib.figure", "plot").Figure(
        figsize=(4.2 * width, 2.9 * height), layout="constrained"
    )
    for place, (title, ratios) in enumerate(panels, 1):
        axes, median = figure.add_subplot(height, width, place), np.median(ratios)
        axes.hist(np.log10(ratios), bins=24, color="#4477aa", edgecolor="white")
        axes.axvline(np.log10(median), color="#cc3311", label=f"median {median:.3g}")
        axes.set(title=title, xlabel="log₁₀ of the ratio", ylabel="matrices")
        axes.yaxis.get_major_locator().set_params(integer=True)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False)
    with atomic_write(path) as stream:
        figure.savefig(stream, format="png", dpi=110)


def main():
    parser = harness.parser(__doc__, names=[])
    parser.add_argument("--sides", nargs="+", choices=PAPER, default=list(PAPER))
    parser.add_argument("--max-size", type=int, default=1000, help="the most rows or columns")
    parser.add_argument("--max-size-both", type=int, default=300, help="the same for two sides")
    parser.add_argument("--time-limit", type=float, default=30.0, help="seconds for each case")
    parser.add_argument("--rtol", type=float, default=1e-2)
    parser.add_argument(
        "--output", type=Path, default=Path("build/reproduce"), help="the folder for the results"
    )
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", optpc.ScalingWarning)
    cases = collect(arguments)
    solved = {side: [c for c in named.values() if "after" in c] for side, named in cases.items()}
    if not (solved := {side: chosen for side, chosen in solved.items() if chosen}):
        raise SystemExit("No matrix was scaled. Raise --max-size, or name another folder.")
    print_summary(solved)
    if "right" in solved:
        print_cg(solved["right"])
    print()
    for side, named in cases.items():
        reasons = {name: case["left out"] for name, case in named.items() if "left out" in case}
        for reason in sorted(set(reasons.values())):
            names = ", ".join(name for name in reasons if reasons[name] == reason)
            print(f"Left out of {side} ({reason}): {names}")
    draw(solved, arguments.output / "distributions.png")
    print(f"The cases and distributions.png are in {arguments.output}.")


if __name__ == "__main__":
    main()
