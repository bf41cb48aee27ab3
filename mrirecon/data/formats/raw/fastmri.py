"""fastMRI's files: `kspace` of (slice, [coil,] readout, phase), an ISMRMRD header, and a reference or a mask."""

from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import torch

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Scan
from mrirecon.data.formats.arrays.hdf5 import hdf5_arrays, open_hdf5, patient_key, text_of
from mrirecon.data.formats.coverage import cartesian_measurement
from mrirecon.data.formats.detect import stem
from mrirecon.data.formats.guards import FileSource, check_count, check_size, sizes, to_tensor, voxel_size
from mrirecon.data.formats.options import choices
from mrirecon.data.formats.raw.fastmri_body import is_breast, open_breast, open_prostate
from mrirecon.data.formats.raw.ismrmrd_header import EncodingHeader, parse_header
from mrirecon.data.formats.raw.oversampling import crop_readout
from mrirecon.data.formats.stored import NamedArray, StoredArray
from mrirecon.data.source import SourceInfo


def is_fastmri(file: h5py.File) -> bool:
    companions = ("ismrmrd_header", "reconstruction_rss", "reconstruction_esc", "calibration_data")
    return "kspace" in file and (any(key in file for key in companions) or is_breast(file))


@dataclass
class FastMriFile(FileSource):
    """A fastMRI file. `acquired` marks phase lines that are no zero padding, and `sampled` a test file's mask."""

    info: SourceInfo
    kspace: NamedArray
    reference: StoredArray | None
    crop: tuple[int, int]
    acquired: np.ndarray
    sampled: np.ndarray
    whole_readout: bool = False

    def coils(self, index: int) -> int:
        return self.kspace.sizes.get("coil", 1)

    def load(self, index: int) -> Scan:
        kspace = to_tensor(self.kspace.read(("coil", "y", "x"), {"slice": index}), f"slice {index}", copy=False)
        lines = kspace.numpy().any(axis=(0, 1)) & self.sampled
        mask = np.tile(lines, (kspace.shape[1], 1))
        kspace = kspace if self.sampled.all() else kspace * torch.from_numpy(mask)
        rows = len(mask) if self.whole_readout else self.crop[0]
        measured = cartesian_measurement(*crop_readout(kspace, mask, rows, (len(mask) - rows) // 2))
        if not measured.fully_sampled and not self.acquired.all() and not (lines & ~self.acquired).any():
            measured = replace(measured, extent=torch.from_numpy(np.tile(self.acquired, (rows, 1))))
        if self.reference is None:
            return Scan(measured, self.crop)
        reference = np.abs(self.reference.read((index, slice(None), slice(None))))
        return Scan(measured, self.crop, to_tensor(reference, f"the reference of slice {index}", np.float32))


def open_fastmri(path: Path, whole_readout: bool = False) -> FileSource:
    """Open a fastMRI knee, brain, prostate or breast file, or one of M4Raw, which is laid out as the first two."""
    arrays = hdf5_arrays(path)
    stored = arrays.get("kspace")
    with open_hdf5(path) as file:
        header = parse_header(text_of(file["ismrmrd_header"])).encodings[0] if "ismrmrd_header" in file else None
        subject = patient_key(file)
    if stored is not None and len(stored.shape) == 5:
        info = SourceInfo(stem(path), "fastMRI", 0, (path,), subject=subject)
        if stored.is_complex():
            return open_prostate(info, arrays, header)
        if stored.shape[0] == 2:
            return open_breast(info, stored)
    if stored is None or len(stored.shape) not in (3, 4) or not stored.is_complex():
        raise DataError(
            "it has no complex 'kspace' of (slice, [coil,] readout, phase) as fastMRI has. To read it as a bare array, "
            f"use dataset=file with {choices('key', list(arrays)[:4] or ['NAME'])}."
        )
    check_count(stored.shape[0])
    check_size(stored.shape[1:])
    single_coil, (count, *_, rows, lines) = len(stored.shape) == 3, stored.shape
    kspace = NamedArray(stored, ("slice", "y", "x") if single_coil else ("slice", "coil", "y", "x"))
    target = "reconstruction_esc" if single_coil else "reconstruction_rss"
    reference = arrays.get(target)
    crop = _crop(stored.shape, reference, header)
    notes = [f"The reference is the file's {target}."] if reference else []
    if crop != (rows, lines):
        notes.append(f"Images are cropped from {rows} × {lines} to {sizes(crop)}, as fastMRI's are.")
    sampled = arrays["mask"].read().ravel() != 0 if "mask" in arrays else np.ones(lines, bool)
    if len(sampled) != lines:
        raise DataError(f"its mask has {len(sampled)} entries, but k-space has {lines} phase lines.")
    voxel = voxel_size(header.recon.pixel[0], *header.encoded.pixel[1:]) if header else None
    info = SourceInfo(
        stem(path),
        "fastMRI",
        count,
        (path,),
        axes=tuple(kspace.sizes.items()),
        notes=tuple(notes),
        voxel_size=voxel,
        subject=subject,
    )
    return FastMriFile(info, kspace, reference, crop, _acquired_lines(lines, header), sampled, whole_readout)


def _crop(shape: tuple[int, ...], reference: StoredArray | None, header: EncodingHeader | None) -> tuple[int, int]:
    rows, lines = shape[-2:]
    if reference is not None:
        count, *plane = reference.shape
        if count != shape[0] or len(plane) != 2 or plane[0] > rows or plane[1] > lines:
            raise DataError(f"its reference of {sizes(reference.shape)} does not fit its k-space of {sizes(shape)}.")
        return plane[0], plane[1]
    height, width = header.recon.matrix[1:] if header else (rows, lines)
    if width > lines:  # as in some FLAIR scans, which fastMRI crops to a square of their own width
        height = width = lines
    return min(height, rows), width


def _acquired_lines(lines: int, header: EncodingHeader | None) -> np.ndarray:
    if header is None or not header.lines.centre or not header.lines.last:
        return np.ones(lines, bool)
    counters = np.arange(lines) - (lines // 2 - header.lines.centre)
    return (counters >= 0) & (counters <= header.lines.last)
