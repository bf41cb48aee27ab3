"""Copy a run's best weights into a small file of their own, in half precision, as the shipped priors are."""

import argparse
import sys
from pathlib import Path

from mrirecon.core import storage
from mrirecon.core.errors import MriReconError


def pack(run: Path, output: Path) -> None:
    stored = storage.load(storage.checkpoint_in(run), "checkpoint")
    weights = {name: value.half() if value.is_floating_point() else value for name, value in stored["weights"].items()}
    storage.save(
        output, "checkpoint", {key: stored[key] for key in ("config", "coils", "history")} | {"weights": weights}
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("output", type=Path)
    try:
        pack(**vars(parser.parse_args()))
    except MriReconError as error:
        sys.exit(f"error: {error}")
