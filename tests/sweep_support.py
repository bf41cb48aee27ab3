import csv
from pathlib import Path

import nibabel
import numpy as np

TINY = "dataset=phantom dataset.image_size=24"


def table_of(folder, name="table.csv"):
    with (Path(folder) / "report" / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def write_images(path, seed=0, slices=3):
    """A NIfTI file of smooth blobs."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    y, x = np.mgrid[-1:1:24j, -1:1:24j]
    centres = np.random.default_rng(seed).uniform(-0.4, 0.4, (slices, 2))
    planes = [np.exp(-8 * ((y - a) ** 2 + (x - b) ** 2)) + 0.5 * (y**2 + x**2 < 0.7) for a, b in centres]
    nibabel.save(nibabel.Nifti1Image(np.stack(planes, -1).astype(np.float32), np.eye(4)), path)
    return path
