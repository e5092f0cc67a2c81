"""AutoPreconditioner on the clock in SciPy's CG, set-up included, beside PyAMG and SuperLU."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import optpc
from benchmarks import harness, meshes

NAMES = [
    *("bcsstk06", "494_bus", "1138_bus", "bcsstk08", "bcsstk13", "bcsstk14", "bcsstk15"),
    *("bcsstk18", "bcsstk26", "bcsstk28", "nasa1824", "nasa2910", "s1rmq4m1", "sts4098"),
    *("msc04515", "gyro_m", "bodyy6", "wathen100", "fv3", "gridgena", "G2_circuit"),
    *meshes.NAMES,
    *("illc1850", "well1850", "lp_stair", "lp_etamacro", "lp_gfrd_pnc"),
]
# SuperLU needs minutes and gigabytes for the larger three-dimensional meshes.
NOT_FACTORED = {"boundary_layer", "porous", "poisson", "edges"}


def matrix(folder, name):
    is_mesh = name in meshes.NAMES and not any(folder.glob(f"{name}.*"))
    return meshes.build(name) if is_mesh else harness.load(folder, name)


class Race:
    """A x = b to 1e-6, or for a tall A the normal equations, which only the peers form."""

    def __init__(self, A):
        self.A, self.tall = A, A.shape[0] > A.shape[1]
        self.b, self.system = np.random.default_rng(1).standard_normal(A.shape[0]), A
        if self.tall:
            At = sp.csr_array(A.T)
            self.system = sla.LinearOperator((A.shape[1],) * 2, lambda x: At @ (A @ x), dtype=float)
            self.b = At @ self.b

    def stored(self):
        return sp.csr_matrix(self.A.T @ self.A if self.tall else self.A)

    def cg(self, M, limit=100_000):
        return lambda: sla.cg(self.system, self.b, M=M, rtol=1e-6, maxiter=limit)[0]

    def jacobi(self):
        inverse = 1 / (sla.norm(self.A, axis=0) ** 2 if self.tall else self.A.diagonal())
        return self.cg(sla.LinearOperator(self.system.shape, lambda x: inverse * x, dtype=float))

    def ours(self, solves):
        self.M = optpc.AutoPreconditioner(self.A, solves=solves, least_squares=self.tall)
        return self.cg(self.M)

    def pyamg(self):
        from pyamg import smoothed_aggregation_solver

        return self.cg(smoothed_aggregation_solver(self.stored()).aspreconditioner(), 2_000)

    def superlu(self):
        ordering = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        factor = sla.splu(self.stored().tocsc(), diag_pivot_thresh=0, **ordering)
        return lambda: factor.solve(self.b)

    def seconds(self, set_up):
        """For the set-up and for a solve, which takes for ever if it does not converge."""
        solve, before = best_time(set_up)
        x, each = best_time(solve)
        converged = np.linalg.norm(self.b - self.system @ x) <= 1e-5 * np.linalg.norm(self.b)
        return np.array([before, each if converged else np.inf])


def best_time(function):
    result, seconds = harness.timed(function)
    if seconds < 2:
        seconds = min(seconds, harness.timed(function, repeats=2 if seconds < 0.2 else 1)[1])
    return result, seconds


def measure(name, A, solves):
    race, never = Race(A), np.array([np.inf, np.inf])
    jacobi, amg = race.seconds(race.jacobi), race.seconds(race.pyamg)
    direct = never if name in NOT_FACTORED else race.seconds(race.superlu)
    product = harness.timed(lambda: race.system @ race.b, repeats=9)[1]
    cells, gains = [], []
    for count in (1, solves):
        ours = race.seconds(lambda count=count: race.ours(count))
        row = [count * jacobi[1] / (times @ [1, count]) for times in (ours, amg, direct)]
        gains += row
        cells += [str(np.bincount(race.M.blocks).max())]
        cells += [f"{ours[0] / product:.0f}"] * (count == 1)
        cells += [row[0], row[1] or "fails", row[2] or "not run"]
    harness.print_row(name, f"{A.shape[1]:,}", 1e3 * jacobi[1], *cells)
    return gains


def draw(names, gains, path):
    """One solve on each matrix. A missing mark is a solver that failed or was not run."""
    from matplotlib.figure import Figure

    order = np.argsort(-gains[:, 0])
    figure = Figure((9, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.axhline(1, color="black", linewidth=1, label="Jacobi")
    marks = ("optpc", "o", "C0"), ("PyAMG", "^", "C1"), ("SuperLU", "x", "gray")
    for column, (label, marker, color) in zip(gains[order].T, marks, strict=True):
        times = 1 / np.where(column > 0, column, np.nan)
        axes.semilogy(times, marker, color=color, label=label)
    axes.set_xticks(range(len(order)), np.array(names)[order], rotation=60, ha="right")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylabel("time over Jacobi's (lower is better)")
    axes.set_title("One solve to 1e-6 in SciPy, set-up included")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=100)


def main():
    parser = harness.parser(__doc__, names=NAMES)
    parser.add_argument("--solves", type=int, default=1000)
    parser.add_argument("--plot", type=Path, help="draw the times for one solve in this file")
    args = parser.parse_args()
    peers = "ours", "PyAMG", "SuperLU"
    many = f"{args.solves:,} solves: block"
    harness.print_header(
        "matrix", "n", "Jacobi, ms", "one solve: block", "set-up, products", *peers, many, *peers
    )
    rows = []
    optpc.AutoPreconditioner(np.eye(2))  # Imports are no part of a set-up.
    for name in args.names:
        rows.append(measure(name, matrix(args.matrices, name), args.solves))
    means = [harness.geometric_mean(c[c > 0]) if c.any() else "" for c in np.transpose(rows)]
    harness.print_row("geometric mean, where it ran", "", "", "", "", *means[:3], "", *means[3:])
    if args.plot:
        draw(args.names, np.array(rows)[:, :3], args.plot)


if __name__ == "__main__":
    main()
