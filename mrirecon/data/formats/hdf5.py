"""The numeric data sets of any HDF5 file, which includes MATLAB's v7.3 files."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mrirecon.data.formats.stored import Selection, StoredArray, is_numeric


@dataclass(frozen=True)
class Hdf5Array(StoredArray):
    """MATLAB stores its axes in `reverse`. They are turned back, so that both of its formats read alike."""

    path: Path
    key: str
    shape: tuple[int, ...]
    reverse: bool = False

    def fetch(self, selection: Selection) -> np.ndarray:
        with open_hdf5(self.path) as file:
            return np.asarray(file[self.key][selection[::-1]]).T if self.reverse else file[self.key][selection]


def open_hdf5(path: Path) -> h5py.File:
    # Locks fail on many network drives, and reading needs none.
    return h5py.File(path, "r", locking=False)


def hdf5_arrays(path: Path) -> dict[str, StoredArray]:
    arrays: dict[str, StoredArray] = {}

    def collect(key: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and is_numeric(item.dtype) and not key.startswith("#"):
            matlab_class = item.attrs.get("MATLAB_class")
            if matlab_class not in (b"char", b"logical"):
                reverse = matlab_class is not None
                arrays[key] = Hdf5Array(path, key, item.shape[::-1] if reverse else item.shape, reverse)

    with open_hdf5(path) as file:
        file.visititems(collect)
    return arrays


def text_of(item: h5py.Dataset) -> bytes:
    """A string data set, whether it is a scalar, a list of one, or an array of bytes."""
    value = item[()]
    if isinstance(value, np.ndarray):
        value = value.tobytes() if value.dtype.itemsize == 1 else value.flat[0]
    return (value.encode() if isinstance(value, str) else bytes(value)).strip(b"\0 \r\n\t")
