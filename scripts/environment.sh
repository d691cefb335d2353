# Sourced by the other scripts. `prepare EXTRAS [PIP OPTIONS]` makes .venv (or STREAMCLUST_VENV) if
# need be, installs the checkout in it with those extras, and puts it on PATH. It does so again only
# when the build's inputs change.

cd "$(dirname "${BASH_SOURCE[0]}")/.."

# Modules are compiled when first imported, which is quicker than compiling all that is installed.
unset PYTHONDONTWRITEBYTECODE

prepare() {
    local python="${PYTHON:-python3}" venv="${STREAMCLUST_VENV:-.venv}" inputs
    local stamp="$venv/prepared-$1"
    if [ ! -x "$venv/bin/python" ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "streamclust needs Python 3.11 or later. Set PYTHON to one." >&2
            exit 1
        fi
        "$python" -m venv "$venv"
    fi
    export PATH="$PWD/$venv/bin:$PATH"
    inputs="$(cat pyproject.toml setup.py ext/*/* | cksum)"
    if [ "$(cat "$stamp" 2>/dev/null)" != "$inputs" ]; then
        echo "Installing streamclust in $venv and compiling its kernels. This takes a few minutes." >&2
        rm -f "$venv"/prepared-*
        python -m pip install --quiet --no-compile --editable ".${1:+[$1]}" "${@:2}"
        echo "$inputs" >"$stamp"
    fi
}
