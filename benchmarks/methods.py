"""Every method on a few small matrices: how close it gets, what it proves, and what it costs.

Each cell is: cond above the best found / proven gap / rounds / seconds. A star marks a run that
did not prove 1%. Target: the first-order methods end within 10% of the best, and the other
optimisers but "alternating" within 1%.
"""

import warnings
from contextlib import suppress
from functools import partial

import optpc
from benchmarks import harness
from optpc.methods import METHODS
from optpc.scaling import percent

CASES = {
    "symmetric": ["ex5", "bcsstk01"],
    "right": ["bcspwr01", "lp_afiro"],
    "left": ["divorce", "lp_afiro"],
    "both": ["cage4", "can_24"],
}
TARGETS = {"subgradient": 0.1, "first-order": 0.1, "alternating": None}


def attempt(A, side, method, time_limit):
    """The scaling and its time, or None if the method does not take this matrix."""
    with suppress(ValueError, ImportError):
        return harness.timed(
            partial(optpc.optimal_scaling, A, side, method=method, time_limit=time_limit)
        )
    return None


def cell(result, best, heuristic):
    if result is None:
        return "refused"
    scaling, seconds = result
    excess = percent(round(scaling.cond / best - 1, 4))
    if heuristic:
        return f"{excess} / none / - / {seconds:.2g}"
    star = "" if scaling.converged else "*"
    return (
        f"{excess} / {percent(round(scaling.gap, 4))}{star} / {scaling.iterations} / {seconds:.2g}"
    )


def compare(side, matrices, time_limit):
    results = {
        method: [attempt(A, side, method, time_limit) for A in matrices.values()]
        for method in METHODS
        if side in METHODS[method].sides
    }
    bests = [
        min((result[0].cond for result in column if result), default=None)
        for column in zip(*results.values(), strict=True)
    ]
    titles = [f"{name} ({A.shape[0]} x {A.shape[1]})" for name, A in matrices.items()]
    harness.print_header(f'side="{side}"', *titles, "target")
    for method, row in results.items():
        heuristic, pairs = METHODS[method].heuristic, list(zip(row, bests, strict=True))
        verdict = "-"
        if not heuristic and (target := TARGETS.get(method, 0.01)):
            met = all(result and result[0].cond <= (1 + target) * best for result, best in pairs)
            verdict = f"{target:.0%}: {'met' if met else 'MISSED'}"
        harness.print_row(method, *(cell(*pair, heuristic) for pair in pairs), verdict)


def main():
    parser = harness.parser(__doc__, names=[])
    parser.add_argument("--sides", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--time-limit", type=float, default=20, help="seconds for each run")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", optpc.ScalingWarning)
    # Imports are not part of any method's time.
    for method in METHODS:
        attempt([[2.0, 1.0], [1.0, 3.0]], METHODS[method].sides[0], method, None)
    print("Cells: cond above the best / proven gap (* if not 1%) / rounds / seconds")
    for side in arguments.sides:
        names = arguments.names or CASES[side]
        matrices = {name: harness.load(arguments.matrices, name) for name in names}
        compare(side, matrices, arguments.time_limit)


if __name__ == "__main__":
    main()
