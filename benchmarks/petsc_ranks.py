"""The PETSc preconditioner at a million unknowns: its cost in a solve, and two ranks against one.

    python -m benchmarks.petsc_ranks

It starts mpiexec itself. Each rank has one thread, and assembles only its own rows.
"""

import json
import os
import subprocess
import sys
import warnings

import numpy as np
import scipy.sparse as sp

import optpc
from benchmarks import harness

ITERATIONS = 20
REPEATS = 15


def assemble(cells):
    """Biquadratic elements for an implicit time step of the heat equation on a square."""
    from petsc4py import PETSc

    nodes = 2 * np.arange(cells)[:, None] + np.arange(3)
    places = np.repeat(nodes, 3, axis=1).ravel(), np.tile(nodes, 3).ravel()
    stiffness = sp.csr_array((np.tile([7, -8, 1, -8, 16, -8, 1, -8, 7], cells) / 3, places))
    mass = sp.csr_array((np.tile([4, 2, -1, 2, 16, 2, -1, 2, 4], cells) / 30, places))
    side, comm = 2 * cells + 1, PETSc.COMM_WORLD
    lines = slice(side * comm.rank // comm.size, side * (comm.rank + 1) // comm.size)
    own = sp.csr_array(
        sp.kron(stiffness[lines] + 0.05 * mass[lines], mass, "csr")
        + sp.kron(mass[lines], stiffness, "csr")
    )
    layout = (own.shape[0], side**2)
    indices = (array.astype(PETSc.IntType) for array in (own.indptr, own.indices))
    return PETSc.Mat().createAIJ((layout, layout), csr=(*indices, own.data))


def measure(cells, rounds):
    """What each rank of a launch runs. The first prints the slowest rank's figures."""
    from petsc4py import PETSc

    from optpc.petsc import OptimalPC

    world = PETSc.COMM_WORLD.tompi4py()
    A = assemble(cells)
    x, b = A.createVecs()
    b.setRandom()
    solvers = {kind: PETSc.KSP().create() for kind in ("jacobi", "python")}
    for kind, ksp in solvers.items():
        ksp.setOperators(A)
        ksp.setType("cg")
        ksp.setTolerances(rtol=0, atol=0, max_it=ITERATIONS)
        ksp.pc.setType(kind)
    # The rounds are to run out before the gap closes, and that warns.
    warnings.simplefilter("ignore", optpc.ScalingWarning)
    keywords = {"maxiter": rounds, "method": "low-rank"}
    context = OptimalPC(**keywords)
    solvers["python"].pc.setPythonContext(context)
    world.barrier()
    (_, set_up), memory = harness.with_peak_memory(lambda: harness.timed(solvers["python"].setUp))
    history = context.scaling.history
    assert len(history) == rounds, "the gap closed early: ask for fewer rounds"
    figures = {
        "set-up": set_up,
        "round": np.median(np.diff([step.seconds for step in history])),
        "memory": memory,
    }
    if world.size == 1:
        S = sp.csr_array(A.getValuesCSR()[::-1], shape=A.getSize())
        _, figures["scipy"] = harness.timed(lambda: optpc.OptimalPreconditioner(S, **keywords))
    times = {kind: [] for kind in solvers}
    for _ in range(REPEATS):
        for kind, ksp in solvers.items():
            seconds = harness.timed(lambda ksp=ksp: ksp.solve(b, x))[1] / ksp.getIterationNumber()
            times[kind].append(seconds)
    # The machine's speed drifts by more than the target, so compare each solve with its neighbour.
    figures["jacobi"] = np.median(times["jacobi"])
    figures["ratio"] = np.median(np.divide(times["python"], times["jacobi"]))
    everyone = world.gather(figures)
    if world.rank == 0:
        print(json.dumps({key: float(max(each[key] for each in everyone)) for key in figures}))


def launch(module, ranks, stdout=subprocess.PIPE):
    """Run a benchmark with the same arguments on so many ranks. Returns what it printed."""
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", module, *sys.argv[1:]]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(
        [*command, "--as-rank"], env=environment, stdout=stdout, check=True
    ).stdout


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--unknowns", type=float, default=1e6)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--as-rank", action="store_true", help="used by the benchmark itself")
    arguments = parser.parse_args()
    cells = round(arguments.unknowns**0.5 / 2)
    if arguments.as_rank:
        measure(cells, arguments.rounds)
        return
    one, two = (json.loads(launch(__spec__.name, ranks).splitlines()[-1]) for ranks in (1, 2))
    print(f"{(2 * cells + 1) ** 2:,} unknowns, biquadratic elements")
    harness.print_header("ranks", "CG iteration, Jacobi (ms)", "optpc over Jacobi", "target")
    for ranks, figures in ((1, one), (2, two)):
        harness.print_row(ranks, 1e3 * figures["jacobi"], figures["ratio"], "≤ 1.05")
    harness.print_header("", "1 rank", "2 ranks", "ratio", "target")
    for title, key, unit, target in (
        (f"set-up with {arguments.rounds} rounds (s)", "set-up", 1, "≥ 1.7"),
        ("one round (s)", "round", 1, "≥ 1.5"),
        ("peak memory of the set-up, a rank (MB)", "memory", 1e6, "about 2"),
    ):
        harness.print_row(title, one[key] / unit, two[key] / unit, one[key] / two[key], target)
    harness.print_header("", "PETSc, 1 rank", "SciPy, 1 thread", "ratio", "target")
    ours, scipy = one["set-up"], one["scipy"]
    harness.print_row("the same set-up (s)", ours, scipy, ours / scipy, "≤ 1.3")


if __name__ == "__main__":
    main()
