# Sourced by the other scripts. Sets $root and $bin, and defines `install`, which brings .venv up to date.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
bin=$root/.venv/bin

# Byte code is made on first import, not on install. Were it never kept, every run would compile torch anew.
if [[ -n ${PYTHONDONTWRITEBYTECODE:-} ]]; then
    unset PYTHONDONTWRITEBYTECODE
    export PYTHONPYCACHEPREFIX=$root/.venv/byte-code
fi

# install NAME DESCRIPTION PIP_ARGUMENT...: does nothing unless the requirements have changed since it last ran.
install() {
    local stamp=$root/.venv/installed-$1 description=$2 python=${PYTHON:-python3} wanted
    shift 2
    wanted=$(cat <(echo "$root") "$root"/scripts/*.txt "$root/pyproject.toml" | cksum)
    if [[ $(cat "$stamp" 2>/dev/null) == "$wanted" ]]; then
        return
    fi
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "tensorcomp needs Python 3.11 or later. Set PYTHON to such an interpreter." >&2
        exit 1
    fi
    echo "Installing $description into .venv. This happens once, and takes a minute or two." >&2
    "$python" -m venv "$root/.venv"
    "$bin/python" -m pip install --quiet --disable-pip-version-check --no-compile \
        --constraint "$root/scripts/requirements.txt" "$@" >&2
    echo "$wanted" > "$stamp"
    echo "Installed." >&2
}

install_for_running() {
    install running "tensorcomp, torch and the file readers" --editable "$root[files,video]"
}

install_for_testing() {
    install testing "tensorcomp, its extras and the test tools" \
        --editable "$root" --requirement "$root/scripts/requirements.txt"
}
