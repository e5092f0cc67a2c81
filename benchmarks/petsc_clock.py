"""AutoPC on the clock in PETSc's CG, set-up included, beside PETSc's own preconditioners.

It starts mpiexec itself, with one thread a rank. Each figure is Jacobi's time over that of the
other preconditioner, so one below 1 is a loss.
"""

import sys

import numpy as np
import scipy.sparse as sp

from benchmarks import clock, harness, petsc_ranks

PEERS = "pbjacobi", "sor", "icc", "gamg"
# A peer has failed once it has taken this many times the iterations of Jacobi.
PATIENCE = 3


def distribute(A, block=1):
    from petsc4py import PETSc

    comm = PETSc.COMM_WORLD
    (first, last), (left, right) = (
        [size // block * rank // comm.size * block for rank in (comm.rank, comm.rank + 1)]
        for size in A.shape
    )
    own = sp.csr_array(A[first:last])
    indices = (array.astype(PETSc.IntType) for array in (own.indptr, own.indices))
    layout = (last - first, A.shape[0]), (right - left, A.shape[1])
    return PETSc.Mat().createAIJ(layout, block, csr=(*indices, own.data))


class Race:
    """A x = b to 1e-6, or for a tall A the normal equations, which only the peers form."""

    def __init__(self, A, block=1):
        from petsc4py import PETSc

        self.tall, self.b = A.shape[0] > A.shape[1], clock.Race(A).b
        self.mat = distribute(A) if self.tall else distribute(A, block)
        self.system = PETSc.Mat().createNormal(self.mat) if self.tall else self.mat
        self.x, self.rhs = self.system.createVecs()
        self.rhs.array[:] = self.b[slice(*self.rhs.getOwnershipRange())]
        self.world = PETSc.COMM_WORLD.tompi4py()

    def solve(self, name, limit, context=None):
        from petsc4py import PETSc

        ksp = PETSc.KSP().create()
        formed = self.tall and name in PEERS
        ksp.setOperators(self.mat.transposeMatMult(self.mat) if formed else self.system)
        ksp.setType("cg")
        ksp.setNormType(ksp.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=1e-6, divtol=1e30, max_it=limit)
        ksp.pc.setType("bjacobi" if name == "icc" and self.world.size > 1 else name)
        if context:
            ksp.pc.setPythonContext(context())
        ksp.setFromOptions()
        ksp.solve(self.rhs, self.x)
        count = ksp.getIterationNumber()
        ksp.destroy()
        return count

    def seconds(self, name, limit, context=None):
        """The best time of the slowest rank, or infinity if the solve fails, and the count."""
        times = []
        while len(times) < 5 and sum(times) < 0.2:
            self.world.barrier()
            count, seconds = harness.timed(lambda: self.solve(name, limit, context))
            times.append(max(self.world.allgather(seconds)))
        residual = self.rhs.duplicate()
        self.system.mult(self.x, residual)
        residual.axpy(-1, self.rhs)
        return min(times) if residual.norm() <= 1e-5 * self.rhs.norm() else np.inf, count


def measure(A, peers):
    from optpc.petsc import AutoPC

    race = Race(A)
    jacobi, count = race.seconds("jacobi", 100_000)
    ours, our_count = race.seconds("python", PATIENCE * count, AutoPC)
    gains = [jacobi / ours]
    for name in peers:
        # pbjacobi needs a block size, and the files have none. This is the likeliest that fits.
        block = next(size for size in (6, 3, 5, 4, 2, 1) if A.shape[1] % size == 0)
        entrant = Race(A, block) if name == "pbjacobi" else race
        gains.append(jacobi / entrant.seconds(name, PATIENCE * count)[0])
    return [1e3 * jacobi, our_count / count, *gains]


def table(arguments):
    """What each rank of a launch runs. The first prints."""
    from petsc4py import PETSc

    if "icc" in arguments.peers and PETSc.COMM_WORLD.size > 1:
        PETSc.Options().setValue("sub_pc_type", "icc")
    speaks, rows = PETSc.COMM_WORLD.rank == 0, []
    if speaks:
        print(f"\n{PETSc.COMM_WORLD.size} rank(s)")
        titles = "matrix", "n", "Jacobi, ms", "our iterations over Jacobi's", "AutoPC"
        harness.print_header(*titles, *arguments.peers)
    for name in arguments.names:
        A = clock.matrix(arguments.matrices, name)
        rows.append(measure(A, arguments.peers))
        if speaks:
            harness.print_row(name, f"{A.shape[1]:,}", *(cell or "fails" for cell in rows[-1]))
    if speaks:
        gains = np.transpose(rows)[2:]
        means = [harness.geometric_mean(each[each > 0]) if each.any() else "" for each in gains]
        for title, cells in (
            ("geometric mean, where it converged", means),
            ("least, where it converged", [each[each > 0].min(initial=np.inf) for each in gains]),
            ("slower than Jacobi on", ((gains > 0) & (gains < 1)).sum(axis=1)),
            ("fails on", (gains == 0).sum(axis=1)),
            ("fastest on", np.bincount(gains.argmax(axis=0), minlength=len(gains))),
        ):
            harness.print_row(title, "", "", "", *cells)


def main():
    parser = harness.parser(__doc__, names=clock.NAMES)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--as-rank", action="store_true", help="used by the benchmark itself")
    arguments = parser.parse_args()
    if arguments.as_rank:
        table(arguments)
        return
    for ranks in arguments.ranks:
        petsc_ranks.launch(__spec__.name, ranks, stdout=sys.stdout)


if __name__ == "__main__":
    main()
