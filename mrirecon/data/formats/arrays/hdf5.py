"""The numeric data sets of any HDF5 file, which includes MATLAB's v7.3 files."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.guards import LARGE_BYTES, sizes
from mrirecon.data.formats.stored import Selection, StoredArray, is_numeric

_MOST_PACKED = 2000  # gzip reaches half of this


@dataclass(frozen=True)
class Hdf5Array(StoredArray):
    """An HDF5 data set. MATLAB's axes are in `reverse`, and are turned back so that both of its formats read alike."""

    path: Path
    key: str
    shape: tuple[int, ...]
    reverse: bool = False

    def fetch(self, selection: Selection) -> np.ndarray:
        with open_hdf5(self.path) as file:
            item = written(file[self.key]) if slice(None) in selection else file[self.key]
            return np.asarray(item[selection[::-1]]).T if self.reverse else item[selection]


def open_hdf5(path: Path) -> h5py.File:
    # Locks fail on many network drives, and reading needs none.
    return h5py.File(path, "r", locking=False)


def written(item: h5py.Dataset, most_packed: int = _MOST_PACKED) -> h5py.Dataset:
    """Refuse a data set that its file cannot hold. HDF5 makes up unwritten values, so any number can be declared."""
    length = item.file.id.get_filesize()
    if item.nbytes > most_packed * length + LARGE_BYTES and not (item.is_virtual or item.external):
        raise DataError(
            f"its {item.name} declares {sizes(item.shape)} values, which its {length} bytes cannot hold. Save it again."
        )
    return item


def hdf5_arrays(path: Path, flags: bool = False) -> dict[str, StoredArray]:
    arrays: dict[str, StoredArray] = {}

    def collect(key: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and is_numeric(item.dtype, flags) and not key.startswith("#"):
            matlab_class = item.attrs.get("MATLAB_class")
            if matlab_class != b"char" and (flags or matlab_class != b"logical"):
                reverse = matlab_class is not None
                arrays[key] = Hdf5Array(path, key, item.shape[::-1] if reverse else item.shape, reverse)

    with open_hdf5(path) as file:
        file.visititems(collect)
    return arrays


def text_of(item: h5py.Dataset) -> bytes:
    """A string data set, whether it is a scalar, a list of one, or an array of bytes."""
    return _as_bytes(written(item)[()])


def attribute_text(file: h5py.File, name: str) -> str | None:
    """An attribute of the file itself, unless it is missing or blank."""
    value = file.attrs.get(name)
    if value is None or isinstance(value, h5py.Empty) or not np.size(value):
        return None
    if np.issubdtype((array := np.asarray(value)).dtype, np.number) and array.dtype.itemsize > 1:
        return ",".join(map(str, array.flat))
    return _as_bytes(array).decode(errors="replace") or None


def patient_key(file: h5py.File) -> str | None:
    """A hash of fastMRI's `patient_id`. The identifier itself goes no further."""
    patient = attribute_text(file, "patient_id")
    return hashlib.sha256(patient.encode()).hexdigest()[:16] if patient else None


def _as_bytes(value: Any) -> bytes:
    if isinstance(value, np.ndarray):
        value = value.tobytes() if value.dtype.itemsize == 1 else value.flat[0]
    return (value.encode(errors="surrogateescape") if isinstance(value, str) else bytes(value)).strip(b"\0 \r\n\t")
