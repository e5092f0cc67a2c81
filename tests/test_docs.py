"""The examples in the README, the manual and the docstrings run as printed."""

import doctest
import re
import subprocess
import sys
import textwrap
import warnings
from importlib import import_module
from pathlib import Path

import pytest

import optpc
from optpc.linalg import kernels

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "optpc").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]
EXTRAS = re.compile("cvxpy|h5py|matplotlib|mpi4py|petsc4py|scs|skfem|sklearn")
BLOCK = re.compile(r"^ *```python\b[^\n]*\n(.*?)^ *```", re.MULTILINE | re.DOTALL)
SKIPPED = 77


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("MPLBACKEND", "Agg")


def lacks_an_extra(error):
    cause = error if isinstance(error, ModuleNotFoundError) else error.__cause__
    return isinstance(cause, ModuleNotFoundError) and EXTRAS.fullmatch(
        (cause.name or "").split(".")[0]
    )


def run_page(page):
    """Run the page's blocks in one namespace. Returns whether all of them could be run."""
    text, namespace, complete = page.read_text("utf-8"), {"__name__": "__main__"}, True
    for block in BLOCK.finditer(text):
        # Blank lines in front make a traceback point at the page's own line.
        source = "\n" * text.count("\n", 0, block.start(1)) + textwrap.dedent(block[1])
        try:
            exec(compile(source, str(page), "exec"), namespace)
        except ImportError as error:
            if not lacks_an_extra(error):
                raise
            complete = False
        except NameError:
            # A block that was skipped may have been the one to define the name.
            if complete:
                raise
    return complete


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_page(page):
    if any("petsc4py" in block for block in BLOCK.findall(page.read_text("utf-8"))):
        # MPI and PETSc's options are global to a process, and would leak into other tests.
        done = subprocess.run([sys.executable, __file__, page], capture_output=True, text=True)
        assert done.returncode in (0, SKIPPED), done.stderr
        complete = done.returncode == 0
    else:
        complete = run_page(page)
    if not complete:
        pytest.skip("some of its examples need an extra that is not installed")


@pytest.mark.skipif(kernels.native is None, reason="one solve gets Jacobi without the kernels")
def test_the_first_example_is_a_win(capsys):
    exec(BLOCK.search(PAGES[0].read_text("utf-8"))[1], {})
    jacobi, ours = map(int, capsys.readouterr().out.split())
    assert ours < jacobi / 20


def test_a_broken_example_fails(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n\n- Then:\n  ```python\n  1 / x\n  ```\n")
    with pytest.raises(ZeroDivisionError):
        run_page(page)
    page.write_text("```python\nimport optpc.absent\n```\n")
    with pytest.raises(ImportError):
        run_page(page)


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    try:
        for example in doctest.DocTestFinder().find(import_module(name)):
            doctest.DebugRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example)
    except doctest.DocTestFailure as failure:
        pytest.fail(f"{failure.example.source}gave\n{failure.got}and not\n{failure.example.want}")
    except (doctest.UnexpectedException, ImportError) as failure:
        error = failure if isinstance(failure, ImportError) else failure.exc_info[1]
        if lacks_an_extra(error):
            pytest.skip(str(error))
        raise error from None


if __name__ == "__main__":
    warnings.simplefilter("error", optpc.ScalingWarning)
    sys.exit(0 if run_page(Path(sys.argv[1])) else SKIPPED)
