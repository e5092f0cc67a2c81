"""Imports point downward only, and the optional packages stay optional."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import optpc

PACKAGE = Path(optpc.__file__).parent
LAYERS = [
    "__main__ cli plot gallery config",
    "petsc",
    "solvers",
    "auto",
    "preconditioners",
    "optimize verification",
    "block_optimum",
    "final_check jacobi_trial side_choice",
    "cache reductions",
    "options progress",
    "methods",
    "block_problem large_problem",
    "problem rounding scaling",
    "matrices",
    "storage",
    "certificate",
    "blocks",
    "linalg io",
    "errors extras",
    "spelling printable",
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}
OPTIONAL = {
    "cvxpy",
    "h5py",
    "matplotlib",
    "mpi4py",
    "petsc4py",
    "pyarrow",
    "scs",
    "skfem",
    "sklearn",
}


def imported_parts(source, package):
    """The top-level parts of optpc that the source imports, inside functions too."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "optpc":
            names.append(f"optpc.{node.attr}")
    parts = {name.split(".")[1] for name in names if name.startswith("optpc.")}
    homes = {optpc._HOMES.get(part, part).split(".")[0] for part in parts}
    return {home for home in homes if not home.startswith("__")}


@pytest.mark.parametrize(
    "source",
    [
        "import optpc.solvers.least_squares",
        "from optpc import lsqr",
        "from .. import solvers",
        "def f():\n    from optpc.solvers import x",
        "import optpc\noptpc.lsqr",
    ],
)
def test_every_form_of_import_is_seen(source):
    assert imported_parts(source, "optpc.linalg") == {"solvers"}


def test_imports_point_downward():
    upward = []
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        assert parts[0] in DEPTH, f"give optpc/{parts[0]} a place in LAYERS"
        imported = imported_parts(path.read_text("utf-8"), ".".join(["optpc", *parts[:-1]]))
        upward += [("/".join(parts), name) for name in imported if DEPTH[name] < DEPTH[parts[0]]]
    assert not upward


def test_the_core_loads_no_optional_package():
    program = """
import sys
import optpc
assert "scipy" not in sys.modules
for name in optpc.__all__:
    getattr(optpc, name)
from optpc import gallery
A, b = gallery.polynomial_fit(degree=2)
optpc.lsqr(A, b, M=optpc.LeastSquaresPreconditioner(A))
A = gallery.radial_basis(40)
optpc.verify(A, optpc.OptimalPreconditioner(A).scaling)
optpc.Solver(A).solve(b[:40])
print(*sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    loaded = {name.split(".")[0] for name in done.stdout.split()}
    assert "scipy" in loaded
    assert not loaded & OPTIONAL
