"""Real limits on the address space and on the data, each in a process of its own."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")

PRELUDE = """
import resource
import numpy as np, scipy.sparse as sp
import optpc
from optpc import optimal_scaling
from optpc.linalg import cholesky, memory

def leave(megabytes, kind="RLIMIT_AS"):
    field = {"RLIMIT_AS": "VmSize", "RLIMIT_DATA": "VmData"}[kind]
    (used,) = (int(line.split()[1]) for line in open("/proc/self/status") if field in line)
    resource.setrlimit(getattr(resource, kind), (1024 * used + megabytes * 10**6, -1))

def grid(side):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(line, line))
"""


def last_line(program):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(program)]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1]


@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_what_is_left_under_the_limit_is_what_can_be_used(kind):
    usable = last_line(f"""
        held = np.empty(10**8)
        leave(80, "{kind}")
        np.ones(int(memory.usable_bytes()), np.uint8)
        print(memory.usable_bytes())
    """)
    assert float(usable) == pytest.approx(60e6, rel=0.1)


def test_a_dense_method_is_refused_before_it_starts():
    message = last_line("""
        A = grid(45)
        leave(200)
        try:
            optimal_scaling(A, "both", method="interior-point")
        except ValueError as error:
            print(error)
    """)
    assert "can be used here" in message


@pytest.mark.parametrize("megabytes", [40, 180, 200, 230])
def test_a_tight_limit_gives_the_same_condition_number(megabytes):
    cond = last_line(f"""
        A = grid(200)
        leave({megabytes})
        print(optimal_scaling(A, method="jacobi").cond)
    """)
    assert float(cond) == pytest.approx(np.tan(np.pi / 402) ** -2, rel=3e-3)


@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_factorisation_out_of_memory_leaves_room_to_iterate(kind):
    outcome = last_line(f"""
        line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(36, 36))
        cube = sp.csr_array(sp.kronsum(grid(36), line))
        cholesky.sparse_inverse(grid(60))
        leave(80, "{kind}")
        inverse = cholesky.sparse_inverse(cube)
        print("\\n", inverse, np.ones(15 * 10**6, np.uint8).all(), flush=True)
    """)
    assert outcome.split() == ["None", "True"]
