"""Open NIfTI files and DICOM series, as images to simulate from or as one-coil scans."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Scan
from mrirecon.data.formats.coverage import measurement_from_images
from mrirecon.data.formats.detect import Format, detect
from mrirecon.data.formats.guards import FileSource, reading
from mrirecon.data.formats.images.dicom import Frame, group_series, read_frames
from mrirecon.data.formats.images.nifti import open_nifti
from mrirecon.data.formats.images.stack import ImageStack
from mrirecon.data.formats.paths import find_inputs, open_each, rename_uniquely

__all__ = ["ImageSource", "ImageStack", "gather_stacks", "open_image_file", "open_images"]


def open_images(path: str | None) -> list[ImageStack]:
    """Every NIfTI file and DICOM series in a file, folder or glob, with unique names."""
    stacks = gather_stacks(open_each(find_inputs(path), open_image_file))
    if not stacks:
        raise DataError(f"{path} holds no grey-value images.")
    return rename_uniquely(stacks)


def open_image_file(path: Path) -> ImageStack | list[Frame]:
    """A NIfTI file's stack, or a DICOM file's share of a series."""
    with reading(path):
        kind = detect(path)
        if kind is Format.DICOM:
            return read_frames(path)
        if kind is not Format.NIFTI:
            raise DataError(f"it is a {kind} file, not NIfTI or DICOM. Open it with dataset=file.")
        stack = open_nifti(path)
        check_not_empty(stack)
        return stack


def check_not_empty(stack: ImageStack) -> None:
    count = stack.info.count
    if not any(stack.read((count // 2 + step) % count).any() for step in range(count)):
        raise DataError(f"{stack.info.files[0]}: it is empty: every pixel is zero. Export it again.")


def gather_stacks(opened: Sequence[ImageStack | list[Frame]]) -> list[ImageStack]:
    series = group_series([frame for item in opened if isinstance(item, list) for frame in item])
    open_each(series, check_not_empty)
    return [*(item for item in opened if isinstance(item, ImageStack)), *series]


@dataclass
class ImageSource(FileSource):
    """A source of images, each as the fully sampled k-space of one coil."""

    stack: ImageStack

    def __post_init__(self) -> None:
        note = "k-space is the Fourier transform of these images, as one coil. dataset=images adds phase and coils."
        self.info = replace(self.stack.info, notes=(*self.stack.info.notes, note))

    def load(self, index: int) -> Scan:
        image = self.stack.read(index).to(torch.complex64)
        return Scan(measurement_from_images(image[None]))
