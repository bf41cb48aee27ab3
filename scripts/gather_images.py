"""Gather the images that the shipped priors are trained on into one folder of NIfTI files, with train and val in it.

SOURCE holds the public scans that mrirecon/assets/NOTICE.md credits:
    brains/train, brains/val    NIfTI volumes
    volume/t1_3d.nii.gz         a 3D volume, of which every third slice along each axis is taken
    body/hearts                 NIfTI volumes, of which the last three validate
    body/*.nii.gz               thighs and a rat
    low_field/train/*.npy       measured k-space of one coil, (y, x, slice), which becomes complex images
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np

_VALIDATING_HEARTS = 3
_LEAST_FILLED, _OBJECT_LEVEL = 0.08, 0.15  # the share of a slice that is above this share of its volume's brightness
_BODY_COPIES = 2  # of the few slices that are neither head nor heart


def volumes(source: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Each one's path within the new folder, without its ending, and its values `(y, x, slice)`."""

    def read(pattern: str) -> list[tuple[str, np.ndarray]]:
        paths = sorted(source.glob(pattern))
        if not paths:
            raise SystemExit(f"error: {source} holds no {pattern}.")
        loaders = {".npy": np.load, ".gz": lambda path: nibabel.Nifti1Image.from_filename(path).get_fdata()}
        return [(path.name.partition(".")[0], loaders[path.suffix](path)) for path in paths]

    for split in ("train", "val"):
        yield from ((f"{split}/{name}", values) for name, values in read(f"brains/{split}/*.nii.gz"))
    ((_, cube),) = read("volume/t1_3d.nii.gz")
    yield from ((f"train/volume_{axis}", np.moveaxis(cube, axis, 2)[..., ::3]) for axis in range(3))
    hearts = read("body/hearts/*.nii.gz")
    for number, (_, values) in enumerate(hearts, 1):
        yield f"{'val' if number > len(hearts) - _VALIDATING_HEARTS else 'train'}/heart_{number}", values
    for name, values in read("body/*.nii.gz"):
        yield f"train/{name}", np.tile(values, _BODY_COPIES)
    for number, (_, kspace) in enumerate(read("low_field/train/*.npy"), 1):
        shifted = np.fft.ifft2(np.fft.ifftshift(kspace, (0, 1)), axes=(0, 1))
        yield f"train/low_field_{number}", np.fft.fftshift(shifted, (0, 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("source", type=Path)
    parser.add_argument("output", type=Path)
    options = parser.parse_args()
    for name, values in volumes(options.source):
        values = values / np.percentile(np.abs(values), 99)
        filled = (np.abs(values) > _OBJECT_LEVEL).mean((0, 1)) > _LEAST_FILLED
        if filled.any():
            kept = values[..., filled].astype(np.complex64 if np.iscomplexobj(values) else np.float32)
            (path := options.output / f"{name}.nii").parent.mkdir(parents=True, exist_ok=True)
            nibabel.save(nibabel.Nifti1Image(kept, np.eye(4)), path)


if __name__ == "__main__":
    main()
