# Sourced by the other scripts. Makes Python environments in the checkout, and reuses them.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

find_python() {
    for candidate in "${PYTHON:-python3}" python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "error: Python 3.11 or later is needed. Install it, or set PYTHON to its path." >&2
    return 1
}

# Says how to install Java before minutes are spent on anything else.
check_java() {
    local python
    python=$(find_python)
    "$python" -c '
import sys
from mgd_spark.spark.java import java_command
try:
    java_command()
except RuntimeError as error:
    sys.exit(f"error: {error}")'
}

# environment FOLDER PIP-ARGUMENTS...
environment() {
    local folder=$1 stamp python
    shift
    stamp="$folder/.installed-$(cat setup.py conf/requirements-*.txt <(echo "$PWD $*") | cksum | cut -d' ' -f1)"
    [ -e "$stamp" ] && return
    echo "Installing into $folder (once; a few minutes)" >&2
    python=$(find_python)
    if ! "$folder/bin/python" -m pip --version >/dev/null 2>&1 && ! "$python" -m venv "$folder"; then
        echo "error: cannot make an environment. On Debian and Ubuntu: sudo apt-get install python3-venv" >&2
        return 1
    fi
    "$folder/bin/python" -m pip install --quiet --disable-pip-version-check "$@"
    touch "$stamp"
}
