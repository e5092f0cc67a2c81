"""What optpc says of its own installation."""

import platform
import shutil
import subprocess
import sys
import warnings
from importlib import metadata
from pathlib import Path

import numpy as np
import oracle
import pytest

import optpc
from optpc import cli
from optpc.linalg import kernels


def shown(capsys):
    optpc.show_config()
    return capsys.readouterr().out


def test_the_command_prints_the_same_after_the_version(capsys):
    text = shown(capsys)
    assert cli.main(["--version"]) == 0
    assert capsys.readouterr().out == text
    assert text.startswith(f"optpc {metadata.version('optpc')}\n")
    assert f"NumPy {np.__version__}" in text


@pytest.mark.skipif(kernels.native is None, reason="installed without a C compiler")
@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="x86 Linux")
def test_the_widest_instructions_of_the_processor_are_used(capsys):
    flags = set(Path("/proc/cpuinfo").read_text().split())
    widest = "AVX-512" if "avx512vl" in flags else "AVX2" if {"avx2", "bmi2"} <= flags else "SSE2"
    assert f"Kernels: compiled, with {widest} instructions" in shown(capsys)
    assert list(kernels.native.variants)[-1] == widest


@pytest.mark.skipif(kernels.native is None, reason="installed without a C compiler")
def test_kernels_that_are_older_than_their_sources_are_not_used(tmp_path):
    checkout, sources = Path(__file__).parents[1], "optpc/linalg/native"
    shutil.copytree(checkout / sources, tmp_path / sources)
    shutil.copy(checkout / "setup.py", tmp_path)
    assert kernels._load(tmp_path) is kernels.native
    with (tmp_path / sources / "products.h").open("a") as header:
        header.write("/* changed */")
    with pytest.warns(UserWarning, match="other sources.*pip install -e"):
        assert kernels._load(tmp_path) is None


def test_missing_kernels_are_named_with_the_remedy(capsys, monkeypatch):
    monkeypatch.setattr(kernels, "native", None)
    text = shown(capsys)
    assert "Kernels: not compiled" in text
    assert "GCC or Clang" in text


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("raise ValueError('numpy.dtype size changed')", "ValueError: numpy.dtype size changed"),
        ("import os; os._exit(9)", "exit code 9"),
    ],
)
def test_a_broken_petsc_is_reported_and_does_no_harm(tmp_path, source, reason):
    (tmp_path / "petsc4py.py").write_text(source)
    program = f"import sys, optpc; sys.path.insert(0, {str(tmp_path)!r}); optpc.show_config()"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"PETSc: petsc4py is installed, but does not load ({reason})" in done.stdout


@pytest.mark.parametrize(
    "set_up",
    [
        optpc.AutoPreconditioner,
        lambda A: optpc.optimal_scaling(A, method="jacobi"),
        lambda A: optpc.Solver(A).solve(np.ones(A.shape[0])),
    ],
)
@pytest.mark.parametrize("compiled", [False, True])
def test_missing_kernels_warn_once_and_only_for_a_large_matrix(monkeypatch, set_up, compiled):
    if compiled and kernels.native is None:
        pytest.skip("installed without a C compiler")
    monkeypatch.setattr(kernels, "native", kernels.native if compiled else None)
    monkeypatch.setattr(kernels, "_has_warned", False)
    small, large = oracle.laplacian(20, 20), oracle.laplacian(25, 25, 25)
    counts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for A in (small, large, large):
            set_up(A)
            counts.append(len(caught))
    assert counts == ([0, 0, 0] if compiled else [0, 1, 1])
    for warning in caught:
        assert "not compiled" in str(warning.message)
        assert (warning.category, warning.filename) == (UserWarning, __file__)
