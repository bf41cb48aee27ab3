"""MATLAB files up to v7, whose variables can only be loaded whole. Those of v7.3 are HDF5."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from mrirecon.data.formats.guards import check_size
from mrirecon.data.formats.stored import Selection, StoredArray, file_version, is_numeric


@dataclass(frozen=True)
class MatlabArray(StoredArray):
    """A variable, or with a `key` such as `scan/kspace` a field of a struct."""

    path: Path
    key: str
    shape: tuple[int, ...]

    def fetch(self, selection: Selection) -> np.ndarray:
        return _load(self.path, self.key.partition("/")[0], file_version(self.path))[self.key][selection]


def matlab_arrays(path: Path) -> dict[str, StoredArray]:
    from scipy.io import whosmat

    shapes: dict[str, tuple[int, ...]] = {}
    for name, shape, kind in whosmat(str(path), appendmat=False):
        if kind == "struct":
            shapes |= {key: array.shape for key, array in _load(path, name, file_version(path)).items()}
        elif kind.startswith(("double", "single", "int", "uint")) and 0 not in shape:
            check_size(shape)
            shapes[name] = shape
    return {key: MatlabArray(path, key, tuple(map(int, shape))) for key, shape in shapes.items()}


@lru_cache(maxsize=2)  # the samples and their maps
def _load(path: Path, variable: str, version: tuple[int, ...]) -> dict[str, np.ndarray]:
    from scipy.io import loadmat

    return dict(_leaves(variable, loadmat(str(path), appendmat=False, variable_names=[variable])[variable]))


def _leaves(key: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _leaves(f"{key}/{field}", value[field].item())
    elif is_numeric(value.dtype):
        yield key, value
