#!/usr/bin/env bash
# Run set_up.py with a Python that suits it, or with the one that PYTHON names. Usage: setup.sh [EXTRAS]
set -euo pipefail
cd "$(dirname "$0")/.."

for python in ${PYTHON:-.venv/bin/python python3 python3.13 python3.12 python3.11}; do
    if "$python" -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' 2>/dev/null; then
        exec "$python" scripts/set_up.py "$@"
    fi
done
echo "error: mrirecon needs Python 3.11, 3.12 or 3.13. Install one, or name it: PYTHON=/path/to/python $0" >&2
exit 1
