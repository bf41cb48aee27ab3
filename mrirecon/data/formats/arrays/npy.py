"""NumPy's .npy and .npz files. Only their headers are interpreted, so no pickle is ever loaded."""

import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from mrirecon.core.errors import DataError
from mrirecon.data.formats.stored import RawArray, StoredArray, is_numeric
from mrirecon.data.formats.unpacking import Unpack, Unzip


def npy_arrays(path: Path, flags: bool = False) -> dict[str, StoredArray]:
    with path.open("rb") as file:
        array = _describe(file, path, None)
    if not is_numeric(array.dtype, flags):
        raise DataError(
            f"it holds values of type {array.dtype}, not numbers, and pickled objects are never loaded. "
            "Save the k-space array itself with numpy.save."
        )
    array.check_length(path.stat().st_size)
    return {"": array}


def npz_arrays(path: Path, flags: bool = False) -> dict[str, StoredArray]:
    arrays: dict[str, StoredArray] = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as file:
                    array = _describe(file, path, Unzip(member.filename))
                if is_numeric(array.dtype, flags):
                    array.check_length(member.file_size)
                    arrays[member.filename.removesuffix(".npy")] = array
    return arrays


def _describe(file: IO[bytes], path: Path, unpack: Unpack | None) -> RawArray:
    major, _ = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, column_major, dtype = read_header(file)
    return RawArray(path, shape, dtype, offset=file.tell(), column_major=column_major, unpack=unpack)
