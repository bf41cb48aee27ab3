#!/usr/bin/env bash
# Set up, then reconstruct a brain from 8 times too few spokes. Further arguments go to mrirecon.
set -euo pipefail
scripts=$(dirname "$0")
bash "$scripts/setup.sh"
exec "$scripts/../.venv/bin/mrirecon" method=nerf_radial sampling=golden R=8 "$@"
