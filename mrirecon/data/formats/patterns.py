"""Sampling patterns in files: the array that holds a mask or a trajectory."""

from pathlib import Path

import numpy as np

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.data.formats.arrays.variables import companion_file, list_arrays
from mrirecon.data.formats.detect import sniff
from mrirecon.data.formats.guards import reading, sizes
from mrirecon.data.formats.text_table import read_table


def read_pattern(setting: str | None, single_column: bool = False) -> tuple[np.ndarray, Path]:
    """The values that `sampling.path` names as `FILE` or `FILE:VARIABLE`, and that file."""
    if not setting:
        raise ConfigError("sampling.path is not set. Name the file, as in sampling.path=pattern.npy")
    if (found := companion_file(setting)) is None:
        raise DataError(f"sampling.path={setting} is no file (relative to {Path.cwd()}). Give FILE or FILE:VARIABLE.")
    path, variable = found
    with reading(path):
        if sniff(path) is None:
            return read_table(path, single_column), path
        arrays = list_arrays(path, flags=True)
        if variable is None and len(arrays) == 1:
            variable = next(iter(arrays))
        if variable is None or variable not in arrays:
            held = ", ".join(f"{name or 'one array'} ({sizes(array.shape)})" for name, array in arrays.items())
            raise DataError(f"it holds {held or 'no numeric array'}. Choose with sampling.path={path}:VARIABLE.")
        return arrays[variable].read(), path
