"""The FEniCSx demo. Pytest does not collect this file unless it is named: it needs DOLFINx."""

import re
import sys

import pytest
from petsc_support import ROOT, run

pytestmark = pytest.mark.timeout(400)


def figures(options, ranks):
    demo = ROOT / "demos" / "fenicsx_elasticity.py"
    output = run(sys.executable, demo, "-cells", 2, *options.split(), ranks=ranks, seconds=180)
    found = re.search(r"(\d+) iterations.*residual (\S+).* by (\S+) m.* by (\S+) m", output, re.S)
    assert found, output
    return map(float, found.groups())


@pytest.mark.parametrize("ranks", [None, 2])
def test_only_the_options_change_and_the_beam_sags_as_in_theory(ranks):
    jacobi_steps, _, jacobi_sag, _ = figures("-pc_type jacobi", ranks)
    steps, residual, sag, theory = figures(
        "-pc_type python -pc_python_type optpc.petsc.AutoPC", ranks
    )
    assert residual < 2e-8
    assert sag == pytest.approx(jacobi_sag, rel=1e-5)
    assert sag == pytest.approx(theory, rel=0.02)
    assert steps < 0.8 * jacobi_steps
