#!/usr/bin/env bash
# Make the virtual environment .venv with the tested versions, unless it is up to date. Usage: setup.sh [EXTRAS]
set -euo pipefail
cd "$(dirname "$0")/.."

extras=${1:-}
stamp=".venv/installed-${extras:-core}"
wanted=$({ pwd; cat pyproject.toml scripts/constraints.txt; } | cksum)
[[ $(cat "$stamp" 2>/dev/null) == "$wanted" ]] && exit 0

if [[ ! -x .venv/bin/pip ]]; then
    for python in ${PYTHON:-python3 python3.13 python3.12 python3.11} ""; do
        "$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null && break
    done
    if [[ -z $python ]]; then
        echo "error: mrirecon needs Python 3.11, 3.12 or 3.13. Install one, or name it: PYTHON=/path/to/python $0" >&2
        exit 1
    fi
    "$python" -m venv .venv
fi
echo "Installing into .venv. This takes a few minutes, once." >&2
.venv/bin/python -m pip install --quiet --constraint scripts/constraints.txt --editable ".${extras:+[$extras]}"
echo "$wanted" >"$stamp"
