# Sourced by the other scripts. Sets $root and $bin, and builds .venv on first use or when the requirements change.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
bin=$root/.venv/bin
wanted=$(cat <(echo "$root") "$root/scripts/requirements.txt" "$root/pyproject.toml" | cksum)

# Byte code is made on first import, not on install. Were it never kept, every run would compile torch anew.
if [[ -n ${PYTHONDONTWRITEBYTECODE:-} ]]; then
    unset PYTHONDONTWRITEBYTECODE
    export PYTHONPYCACHEPREFIX=$root/.venv/byte-code
fi

if [[ $(cat "$root/.venv/installed" 2>/dev/null) != "$wanted" ]]; then
    python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "tensorcomp needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
        exit 1
    fi
    echo "Installing into .venv; this happens once." >&2
    "$python" -m venv "$root/.venv"
    "$bin/python" -m pip install --quiet --disable-pip-version-check --no-compile \
        --requirement "$root/scripts/requirements.txt" --editable "$root" >&2
    echo "$wanted" > "$root/.venv/installed"
fi
