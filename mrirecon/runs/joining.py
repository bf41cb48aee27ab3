"""A volume's piece, made of those of its planes. Their maps are as large as k-space, and stay where they are."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from mrirecon.corrections.planes import Planes
from mrirecon.reconstruction.reconstructor import mean_details
from mrirecon.runs.pieces import IMAGES, Facts, facts_of


def joined(planes: Planes, paths: Sequence[Path], completes: bool) -> tuple[dict[str, np.ndarray], Facts]:
    """With `completes`, the side of the readout that an asymmetric echo left out is recovered."""
    arrays: dict[str, np.ndarray] = {}
    for number, path in enumerate(paths):
        with np.load(path) as piece:
            for name in piece.keys() & IMAGES:
                plane = piece[name]
                if name not in arrays:
                    arrays[name] = np.zeros(np.insert(plane.shape, planes.axis, len(paths)), plane.dtype)
                np.moveaxis(arrays[name], planes.axis, 0)[number] = plane
            if number == len(paths) // 2:
                arrays["mask"] = planes.mask_of(torch.from_numpy(piece["mask"])).numpy()
    parts = [facts_of(path) for path in paths]
    details, findings = [part["details"] for part in parts], [text for part in parts for text in part["findings"]]
    if completes and "reference" not in arrays and (missing := planes.missing_side(arrays["image"].shape)):
        before = torch.from_numpy(arrays["image"])
        (after,), gain = missing.recovered(before[None])
        rest = (arrays["reconstruction"].astype(float) ** 2 - before.abs().double().numpy() ** 2).clip(0)
        magnitude = np.hypot(np.sqrt(rest), after.abs().numpy()).astype(np.float32)
        arrays |= {"image": after.numpy(), "reconstruction": magnitude}
        details, findings = [item | {"recovered_gain": gain} for item in details], [*findings, str(missing.finding)]
    facts = parts[len(parts) // 2] | {
        name: sum(part[name] for part in parts) for name in ("seconds", "loading_seconds")
    }
    facts |= {"grid": arrays["mask"].shape, "axis": planes.axis, "findings": list(dict.fromkeys(findings))}
    return arrays, facts | {"details": mean_details(details), "planes": details}
