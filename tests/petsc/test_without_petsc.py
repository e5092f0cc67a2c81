import subprocess
import sys


def test_optpc_imports_and_its_petsc_module_says_how_to_install():
    script = (
        "import sys; sys.modules['petsc4py'] = None; import optpc; print(1); import optpc.petsc"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "1\n"
    assert "ImportError: this needs petsc4py" in result.stderr
    assert 'pip install ".[petsc]"' in result.stderr
