# Sourced by the other scripts. It moves to the checkout's root and defines what they share.
#
#   PYTHON   the interpreter to build on (default: python3)
#   VENV     where the environment goes (default: .venv, or .venv-3.X if PYTHON is set)

cd "$(dirname "${BASH_SOURCE[0]}")/.."

TEST_EXTRAS=test,arrow,cvxpy,gallery,hdf5,plot
# Debian's NumPy, and the oldest SciPy that optpc takes.
OLDEST=("numpy==1.24.*" "scipy==1.12.*")

# prepare EXTRAS: set $python to that of a virtual environment with optpc[EXTRAS] in it.
prepare() {
    local base=${PYTHON:-$(command -v python3 || echo python)} version
    if ! version=$("$base" -c 'import sys; print("%d.%d" % sys.version_info[:2])
sys.exit(sys.version_info < (3, 10))'); then
        echo "optpc needs Python 3.10 or later, and $base is ${version:-missing}." \
            "Set PYTHON= to another." >&2
        exit 1
    fi
    local venv=${VENV:-.venv${PYTHON:+-$version}}
    python=$venv/bin/python
    if ! "$python" -m pip --version >/dev/null 2>&1; then
        echo "Creating $venv with Python $version" >&2
        rm -f "$venv"/installed-*
        "$base" -m venv "$venv"
    fi
    # The install is editable, so only the metadata and the C sources can make it stale.
    local stamp=$venv/installed-$1 sources
    sources=$({ pwd; cat pyproject.toml setup.py optpc/linalg/native/*; } | cksum)
    if [[ ! -f $stamp || $(<"$stamp") != "$sources" ]]; then
        echo "Installing optpc[$1] into $venv" >&2
        "$python" -m pip install --quiet --disable-pip-version-check --editable ".[$1]"
        echo "$sources" >"$stamp"
    fi
}

# The tools get an environment of their own, so that they hide nothing missing from scripts/test.
prepare_tools() {
    VENV=.venv-tools prepare "$TEST_EXTRAS,docs"
    "$python" -m pip install --quiet --disable-pip-version-check \
        'ruff==0.17.*' 'mypy==2.5.*' build twine abi3audit auditwheel patchelf
}

# The first of these versions of Python that is installed, on the PATH or through pyenv.
find_python() {
    local version candidate versions
    versions=$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")/versions
    for version in "$@"; do
        for candidate in "python$version" "$versions/$version".*/bin/python; do
            if "$candidate" -c 'import ensurepip, sys; print(sys.executable)' 2>/dev/null; then
                return
            fi
        done
    done
    echo "None of Python $* was found." >&2
    return 1
}

# Install these Debian packages as root, and otherwise name them and fail.
install_packages() {
    if ((EUID != 0)) || ! command -v apt-get >/dev/null; then
        echo "This needs system packages. On Debian or Ubuntu, run this and try again:" >&2
        echo "    sudo apt-get install $*" >&2
        return 1
    fi
    # Two scripts may run side by side, and apt does not wait for another apt.
    DEBIAN_FRONTEND=noninteractive flock /run/lock/optpc-apt sh -c \
        'apt-get -qq update && apt-get -qq install --no-install-recommends "$@"' sh "$@"
}

# Wheels from pip's cache look for libmpi in the environment that first built them.
activate_petsc() {
    source .venv-petsc/bin/activate
    export LD_LIBRARY_PATH="$VIRTUAL_ENV/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
    unset PETSC_DIR PETSC_ARCH
}

# Run the tests on the PETSc that `python` finds. A skipped test counts as a failure.
test_petsc() {
    if [[ -z ${OPTPC_TEST_DATA:-} ]]; then
        echo "OPTPC_TEST_DATA is not set, so the tests on SuiteSparse matrices are left out."
        set -- --ignore tests/petsc/test_suitesparse.py "$@"
    fi
    OPTPC_FAIL_ON_SKIP=1 python -m pytest tests/petsc tests/test_public_interface.py "$@"
}
