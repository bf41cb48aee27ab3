"""Cut the demo's slices out of Colin27: python scripts/make_demo.py CH2.nii.gz (from Debian's mricron-data)."""

import sys
from pathlib import Path

import nibabel
import numpy as np


def main(source: str) -> None:
    volume = np.asarray(nibabel.load(source).dataobj)[:, :, 48:128:2]
    upright = np.pad(np.flip(volume.transpose(1, 0, 2), 0), ((3, 4), (5, 6), (0, 0)))  # nose up, 224 × 192
    demo = nibabel.Nifti1Image(upright.astype(np.uint8), np.diag([1.0, 1.0, 2.0, 1.0]))
    nibabel.save(demo, Path(__file__).parents[1] / "mrirecon/assets/colin27.nii.gz")


if __name__ == "__main__":
    main(sys.argv[1])
