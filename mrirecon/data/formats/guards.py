"""The checks that every reader shares, and the base class that applies them."""

import importlib
import math
import weakref
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import DataError, MriReconError
from mrirecon.core.files import stamp
from mrirecon.core.scan import Scan
from mrirecon.data.source import Source

GIB = 2**30
MEMORY_LIMIT = 32 * GIB
"""The most that is loaded at once: twice a 512 × 512 × 256 volume with 32 coils."""
SCAN_LIMIT = 1_000_000
"""The most slices, echoes and repetitions that one file may declare."""
LARGE_BYTES = 2**26
_AT_ONCE = 2**22  # values

_last_scan: list[tuple[weakref.ref, object, Scan]] = []
"""A scan is asked for several times in a row: to check it, to plan the work, and to reconstruct it."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name before any error, and turn whatever a library raises on a damaged file into a DataError."""
    try:
        yield
    except MriReconError as error:
        if str(error).startswith(str(path)):
            raise
        raise type(error)(f"{path}: {error}") from error
    except MemoryError as error:
        raise DataError(f"{path}: it does not fit into this computer's memory.") from error
    except (PermissionError, FileNotFoundError, IsADirectoryError) as error:
        raise DataError(f"{path}: it cannot be opened: {error.strerror or error}.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(f"{path}: it is damaged or cut short ({cause}). Copy or export it again.") from error


def import_extra(module: str, extra: str, user: str = "this format") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DataError(
            f"{user} needs {module.partition('.')[0]}. Install it by running "
            f'`pip install ".[{extra}]"` in your clone of mrirecon.'
        ) from error


def check_size(shape: Sequence[int], item_size: int = 8) -> None:
    """Refuse an empty or absurd array before memory is allocated for it."""
    if any(size < 1 for size in shape):
        raise DataError(f"it declares an empty array, of shape {sizes(shape)}.")
    size = math.prod(map(int, shape)) * item_size
    if size > MEMORY_LIMIT:
        raise DataError(
            f"it declares {sizes(shape)} values to be read at once, which is above the limit of "
            f"{MEMORY_LIMIT // GIB} GiB. Its header is probably damaged."
        )


def check_count(count: int) -> None:
    if not 1 <= count <= SCAN_LIMIT:
        raise DataError(f"it declares {count} slices, not 1 to {SCAN_LIMIT}. Its header is probably damaged.")


def sizes(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))


def voxel_size(thickness: float, y: float, x: float) -> tuple[float, float, float] | None:
    """The voxel size, if these are real lengths. Many headers hold zeros instead."""
    return (float(thickness), float(y), float(x)) if all(0 < size < math.inf for size in (thickness, y, x)) else None


def to_tensor(array: np.ndarray, what: str, dtype: type = np.complex64, copy: bool = True) -> Tensor:
    """A finite single-precision copy. Without `copy`, an array that nothing else holds is taken as it is."""
    with np.errstate(all="ignore"):
        single: np.ndarray = (np.array if copy else np.asarray)(array, dtype=dtype, order="C")
    if not _is_finite(single):
        finite = np.isfinite(single)
        raise DataError(
            f"{what} has NaN, infinite or overflowing values ({finite.size - int(finite.sum())} of {finite.size}). "
            "Repair or export it again; samples that were not measured must be 0."
        )
    return torch.from_numpy(single)


def _is_finite(array: np.ndarray) -> bool:
    """The test of real numbers is three times as quick as that of complex ones."""
    values = array.ravel("K").view(array.real.dtype)
    return all(np.isfinite(values[start : start + _AT_ONCE]).all() for start in range(0, len(values), _AT_ONCE))


def forget_last_scan() -> None:
    _last_scan.clear()


class FileSource(Source):
    """A source whose errors name its file, and whose scans are neither empty nor beyond single precision."""

    def read(self, index: int) -> Scan:
        path = self.info.files[0]
        index = range(self.info.count)[index]
        key = index, stamp(path)
        if _last_scan and _last_scan[0][0]() is self and _last_scan[0][1] == key:
            return _last_scan[0][2]
        forget_last_scan()
        with reading(path):
            scan = self.load(index)
            kspace = scan.acquired.kspace
            if not _is_finite(kspace.numpy()):
                raise DataError(f"the values of slice {index} are too large for single precision. Scale them down.")
            if not self.info.simulated and not kspace.numpy().any():
                fix = "Leave it out with dataset.slices." if self.info.count > 1 else "Export the scan again."
                raise DataError(f"slice {index} is empty: every sample is zero. {fix}")
        scan = replace(scan, name=path.name)
        _last_scan.append((weakref.ref(self, lambda _: forget_last_scan()), key, scan))
        return scan

    @abstractmethod
    def load(self, index: int) -> Scan:
        """Scan number `index`, unchecked."""
