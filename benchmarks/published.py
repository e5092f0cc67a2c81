"""Hold published optima against ours, and list those that are not optimal.

The table is a CSV file with the columns `file`, `side` and `published`, the last a squared
condition number as in the result tables of Qu et al. Rows without one are passed over.
"""

import csv
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import optpc
from benchmarks import harness

# The published values have four digits.
ROUNDING = 5e-4


def main():
    parser = harness.parser(__doc__, names=[])
    parser.add_argument("--table", type=Path, required=True, help="the published values")
    parser.add_argument("--time-limit", type=float, default=30, help="seconds for each case")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", optpc.ScalingWarning)
    verdicts = Counter()
    harness.print_header("matrix", "side", "published", "optpc", "proven bound", "verdict")
    for case in csv.DictReader(arguments.table.read_text().splitlines()):
        name = Path(case["file"]).stem
        if not case["published"] or (arguments.names and name not in arguments.names):
            continue
        A, published = harness.load(arguments.matrices, name), float(case["published"])
        scaling = optpc.optimal_scaling(A, case["side"], rtol=1e-3, time_limit=arguments.time_limit)
        ours = np.linalg.cond(scaling.row[:, None] * A.toarray() * scaling.col) ** 2
        bound = scaling.lower_bound**2
        if published > 1.01 * ours:
            verdict = "not optimal"
        elif published * (1 + ROUNDING) < bound:
            verdict = "below the proven bound"
        else:
            verdict = "reproduced" if ours <= 1.003 * published else "NOT REACHED"
        verdicts[verdict] += 1
        if verdict != "reproduced":
            figures = (f"{figure:.4g}" for figure in (published, ours, bound))
            harness.print_row(name, case["side"], *figures, verdict)
    print("\n" + ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common()))


if __name__ == "__main__":
    main()
