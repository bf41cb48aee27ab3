#!/usr/bin/env bash
# Run the tests with every dependency at the lower bound that pyproject.toml declares. Usage: test_lowest.sh FOLDER [PYTEST ARGUMENTS]
set -euo pipefail
venv=$(realpath "${1:?Name a folder for the virtual environment.}")
cd "$(dirname "$0")/.."

"${PYTHON:-python3.11}" -m venv "$venv"
sed -n '/^dependencies/,/^dev = /p' pyproject.toml | grep -oE '[A-Za-z0-9-]+>=[0-9.]+' | sed 's/>=/==/' | sort -u >"$venv/lowest.txt"
"$venv/bin/python" -m pip install --quiet --constraint "$venv/lowest.txt" --editable ".[all,dev]"
exec "$venv/bin/python" -m pytest "${@:2}"
