"""optpc beside general SDP solvers: the same matrices, the same gap, one thread each. Linux only.

The peers get the Jacobi-scaled matrix and an objective near 1, and writing their input is not
timed. Each answer is judged by its true condition number. A peer that misses the gap runs again
with a tighter tolerance, and only its last run counts. On Debian, install the peers with
`apt-get install coinor-csdp dsdp sdpa` and `pip install ".[cvxpy]"`.
"""

import os
import re
import shutil
import subprocess
import tempfile
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import optpc
from benchmarks import harness, sdp

NAMES = ["bcsstk06", "bcsstm07", "nos5", "494_bus", "bcsstk08"]
PEERS = {"csdp": sdp.csdp, "dsdp": sdp.dsdp, "sdpa": sdp.sdpa, "scs": sdp.in_python("scs")}
PROGRAMS = {"csdp": "csdp", "dsdp": "dsdp5", "sdpa": "sdpa"}
TARGETS = {("csdp", 1e-2): "200 (aim: 1,000)", ("csdp", 1e-6): "3"}
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONPATH": str(Path(__file__).resolve().parent.parent),
}


class Result(NamedTuple):
    seconds: float
    peak: float
    rise: float | None = None
    cond: float = np.inf
    shortfall: str = ""


def true_cond(M, diagonal):
    if diagonal.shape != M.shape[:1] or not (np.isfinite(diagonal) & (diagonal > 0)).all():
        return np.inf
    scale = diagonal**-0.5
    values = np.linalg.eigvalsh(scale[:, None] * M.toarray() * scale)
    return float(values[-1] / values[0]) if values[0] > 0 else np.inf


def watch(command, folder, limit):
    """The seconds and peak bytes of a command, and whether it ended by itself."""
    peak, start = 0, time.perf_counter()
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, stdout=log, stderr=log) as process,
    ):
        # The peak that the system reports at exit includes what the child inherited from us.
        while process.poll() is None and time.perf_counter() - start < limit:
            with suppress(OSError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak = max([peak, *(1024 * int(k) for k in re.findall(r"VmHWM:\s*(\d+)", status))])
            with suppress(FileNotFoundError):
                # A solver in Python leaves this mark once its imports are done.
                (folder / "started").unlink()
                start = time.perf_counter()
            time.sleep(0.002)
        seconds, ended = time.perf_counter() - start, process.poll() is not None
        process.kill()
    return seconds, peak, ended


def run(solver, M, jacobi, gap, limit):
    with tempfile.TemporaryDirectory() as name:
        job = solver(Path(name), M, jacobi, gap)
        seconds, peak, ended = watch(job.command, Path(name), limit)
        if not ended:
            return Result(seconds, peak, shortfall="time limit")
        try:
            answer = job.read()
        except (OSError, ValueError):
            log = Path(name, "log").read_text(errors="replace")
            raise SystemExit(f"{' '.join(job.command)} left no answer:\n{log[-2000:]}") from None
    return Result(answer.seconds or seconds, peak, answer.memory, true_cond(M, answer.diagonal))


def run_to_gap(solver, M, jacobi, rtol, limit, best):
    """`best` is at or above the optimum, so a peer gets the benefit of the doubt."""
    for gap in rtol * np.array([1, 1e-1, 1e-2, 1e-3]):
        result = run(solver, M, jacobi, float(gap), limit)
        if result.shortfall or result.cond <= (1 + rtol) * best:
            return result
    return result._replace(shortfall="missed the gap")


def print_result(name, n, solver, result, ratio):
    rise = "" if result.rise is None else f" ({result.rise / 1e6:.0f} for the solve)"
    cond = f"{result.cond:.8g}" if result.cond < np.inf else ""
    cond = ", ".join(filter(None, [cond, result.shortfall]))
    harness.print_row(
        name, n, solver, cond, result.seconds, ratio, f"{result.peak / 1e6:.0f}{rise}"
    )


def as_text(ratio, is_bound):
    return ("more than " if is_bound else "") + (f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}")


def main():
    parser = harness.parser(__doc__, names=NAMES)
    parser.add_argument("--rtol", type=float, default=1e-2, help="the gap (targets: 1e-2, 1e-6)")
    parser.add_argument("--peers", type=lambda text: text.split(","), default=list(PEERS))
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for a peer's run")
    args = parser.parse_args()
    for peer in args.peers:
        if peer not in PEERS:
            parser.error(f"{peer} is no peer. Choose from {','.join(PEERS)}.")
        if not (shutil.which(PROGRAMS[peer]) if peer in PROGRAMS else find_spec("cvxpy")):
            parser.error(f"{peer} is not installed. See --help, or leave it out of --peers.")
    ratios = {peer: [] for peer in args.peers}
    harness.print_header("matrix", "n", "solver", "true cond", "seconds", "times ours", "peak MB")
    for name in args.names:
        A = harness.load(args.matrices, name)
        unit = sp.diags_array(A.diagonal() ** -0.5)
        M, n = sp.csr_array(unit @ A @ unit), A.shape[0]
        jacobi = true_cond(M, np.ones(n))
        ours = run(sdp.in_python("optpc"), A, jacobi, args.rtol, np.inf)
        if ours.cond > (1 + args.rtol) * optpc.optimal_scaling(A, rtol=args.rtol).lower_bound:
            ours = ours._replace(shortfall="missed the gap")
        print_result(name, n, "optpc", ours, "1")
        for peer in args.peers:
            theirs = run_to_gap(PEERS[peer], M, jacobi, args.rtol, args.time_limit, ours.cond)
            # Where we missed the gap, our time is no time to that gap, and counts as a loss.
            ratio = np.nan if ours.shortfall else theirs.seconds / ours.seconds
            ratios[peer].append((ratio, bool(theirs.shortfall)))
            print_result(name, n, peer, theirs, as_text(*ratios[peer][-1]))
    harness.print_header("peer", f"times ours to a gap of {args.rtol:g}, geometric mean", "target")
    for peer, found in ratios.items():
        values, bounds = zip(*found, strict=True)
        mean = as_text(harness.geometric_mean(values), any(bounds))
        harness.print_row(peer, mean, TARGETS.get((peer, args.rtol), ""))


if __name__ == "__main__":
    main()
