"""File format detection, from the first bytes, and from the extension only where the format has no signature."""

import gzip
import struct
from enum import StrEnum
from pathlib import Path

from mrirecon.core.errors import DataError
from mrirecon.data.formats.foreign import foreign_format


class Format(StrEnum):
    CFL = "BART cfl"
    HDF5 = "HDF5"
    MATLAB = "MATLAB v5"
    MATLAB_HDF5 = "MATLAB v7.3"
    NPY = "NumPy npy"
    NPZ = "NumPy npz"
    TWIX = "Siemens twix"
    NIFTI = "NIfTI"
    DICOM = "DICOM"


EXTENSIONS = (
    *(".cfl", ".hdr", ".h5", ".hdf5", ".hdf", ".mrd", ".mat", ".npy", ".npz"),
    *(".dat", ".nii", ".nii.gz", ".dcm", ".ima", ".img", ".img.gz", ".hdr.gz"),
)
_IMAGE_FILES, _HEADERS = (".img", ".img.gz"), (".hdr", ".hdr.gz")
GZIP_SIGNATURE = b"\x1f\x8b"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def extension(path: Path) -> str:
    """The known extension that the name ends in, in lower case, or the empty string."""
    return next((ending for ending in EXTENSIONS if path.name.lower().endswith(ending)), "")


def stem(path: Path) -> str:
    return path.name[: -len(extension(path))] if extension(path) else path.stem


def sniff(path: Path) -> Format | None:
    if extension(path) == ".cfl":
        return Format.CFL
    with path.open("rb") as file:
        start = file.read(4104)
    if extension(path) in _IMAGE_FILES and (header := pair_header(path)):
        return Format.NIFTI if is_pair_header(header_bytes(header)) else None
    if start.startswith(GZIP_SIGNATURE):
        return Format.NIFTI if _is_nifti(header_bytes(path)) else None
    if any(start.startswith(_HDF5_SIGNATURE, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return Format.MATLAB_HDF5 if start.startswith(b"MATLAB") else Format.HDF5
    found = {
        Format.NPY: start.startswith(b"\x93NUMPY"),
        Format.NPZ: start.startswith(b"PK\x03\x04") and (b".npy" in start[:300] or extension(path) == ".npz"),
        Format.MATLAB: start[124:128] in (b"\0\1IM", b"\1\0MI"),
        Format.NIFTI: _is_nifti(start),
        Format.DICOM: start[128:132] == b"DICM",
        Format.TWIX: _is_twix(start, path),
    }
    return next((kind for kind, matches in found.items() if matches), None)


def detect(path: Path) -> Format:
    if path.stat().st_size == 0:
        raise DataError("it is empty (0 bytes). Copy or export it again.")
    if kind := sniff(path):
        return kind
    with path.open("rb") as file:
        start = file.read(348)
    if start.startswith(b"version https://git-lfs"):
        raise DataError("it is a Git LFS pointer, not the data. Run `git lfs pull`.")
    if extension(path) == ".hdr":
        samples = path.with_suffix(".img" if is_pair_header(start) else ".cfl")
        raise DataError(f"the samples that go with it are in {samples.name}, which is missing.")
    if extension(path) in _IMAGE_FILES:
        raise DataError(f"an Analyze or NIfTI pair needs a valid {stem(path)}.hdr beside it. Copy that too.")
    if path.suffix.lower() == ".seq":
        raise DataError("it is a Pulseq sequence, and holds no samples. Name the scan, and this with dataset.sequence.")
    if kind_and_advice := foreign_format(path):
        raise DataError(f"it is {kind_and_advice}.")
    raise DataError(
        "it is damaged, or in none of the formats that can be read: fastMRI, ISMRMRD, SKM-TEA or other HDF5, "
        "Siemens twix, BART cfl, MATLAB, NumPy, NIfTI and DICOM. Unpack archives first."
    )


def sibling(stem: Path, suffix: str) -> Path | None:
    """The file `stem` + `suffix`, with the suffix in any letter case."""
    spellings = (stem.parent / (stem.name + ending) for ending in (suffix, suffix.upper(), suffix.title()))
    return next((path for path in spellings if path.is_file()), None)


def pair_header(path: Path) -> Path | None:
    """The .hdr of an Analyze or NIfTI .img file."""
    found = (sibling(path.with_name(stem(path)), ending) for ending in _HEADERS if extension(path) in _IMAGE_FILES)
    return next(filter(None, found), None)


def header_bytes(path: Path) -> bytes:
    """The first bytes of a NIfTI or Analyze header, gzipped or not."""
    with path.open("rb") as file:
        start = file.read(540)
    if not start.startswith(GZIP_SIGNATURE):
        return start
    with gzip.open(path) as unpacked:
        return unpacked.read(540)


def samples_of(header: Path) -> Path | None:
    """The .cfl or .img that a .hdr describes."""
    if extension(header) not in _HEADERS:
        return None
    return next(
        filter(None, (sibling(header.with_name(stem(header)), ending) for ending in (".cfl", *_IMAGE_FILES))), None
    )


def is_pair_header(start: bytes) -> bool:
    """Whether this is the header of an Analyze or NIfTI pair, which opens with its length in either byte order."""
    return len(start) >= 348 and any(int.from_bytes(start[:4], order) in (348, 540) for order in ("little", "big"))


def _is_nifti(start: bytes) -> bool:
    return start[344:348] == b"n+1\0" or start[4:8] == b"n+2\0"


def _is_twix(start: bytes, path: Path) -> bool:
    """VB files open with a protocol named Config. Later ones open with a table that points to such protocols."""
    if len(start) < 32:
        return False
    first, measurements, _, _, offset = struct.unpack_from("<4IQ", start)
    if first != 0 or not 1 <= measurements <= 64 or offset > path.stat().st_size:
        offset = 0
    with path.open("rb") as file:
        file.seek(offset + 8)
        return file.read(7) == b"Config\0"
