# Sourced by the other scripts. It moves to the checkout's root and defines `prepare`.
#
#   PYTHON   the interpreter to build on (default: python3)
#   VENV     where the environment goes (default: .venv, or .venv-3.X if PYTHON is set)

cd "$(dirname "${BASH_SOURCE[0]}")/.."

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
    sources=$({ pwd; cat pyproject.toml optpc/linalg/native/*; } | cksum)
    if [[ ! -f $stamp || $(<"$stamp") != "$sources" ]]; then
        echo "Installing optpc[$1] into $venv" >&2
        "$python" -m pip install --quiet --disable-pip-version-check --editable ".[$1]"
        echo "$sources" >"$stamp"
    fi
}
