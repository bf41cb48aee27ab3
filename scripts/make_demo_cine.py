"""Cut the demo's cine out of a Sunnybrook subject: python scripts/make_demo_cine.py SUBJECT.npz.

Its `images` are 8-bit magnitudes (slice, frame, y, x). No temporal prior may be trained on that subject.
"""

import sys
from pathlib import Path

import nibabel
import numpy as np
from scipy.signal.windows import tukey

_SLICE, _SIDE, _FADING = 4, 160, 0.2


def main(source: str) -> None:
    cine = np.load(source)["images"][_SLICE]
    start = (cine.shape[-1] - _SIDE) // 2
    # A body that fills the field of view to its edge would meet coils that jump there, which no scan has.
    faded = cine[:, start : start + _SIDE, start : start + _SIDE] * np.outer(*[tukey(_SIDE, _FADING)] * 2)
    frames = faded.round().astype(np.uint8).transpose(1, 2, 0)[:, :, None]
    nibabel.save(nibabel.Nifti1Image(frames, None), Path(__file__).parents[1] / "mrirecon/assets/cine.nii.gz")


if __name__ == "__main__":
    main(sys.argv[1])
