"""Variables of MATLAB, NumPy and HDF5 files: the arrays that one holds, and which of them is meant."""

from pathlib import Path

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.data.formats.arrays.cfl import header_of, open_cfl
from mrirecon.data.formats.arrays.hdf5 import hdf5_arrays
from mrirecon.data.formats.arrays.matlab import matlab_arrays
from mrirecon.data.formats.arrays.npy import npy_arrays, npz_arrays
from mrirecon.data.formats.detect import Format, detect
from mrirecon.data.formats.guards import sizes
from mrirecon.data.formats.options import choices
from mrirecon.data.formats.paths import find_file
from mrirecon.data.formats.stored import StoredArray


def list_arrays(path: Path, flags: bool = False) -> dict[str, StoredArray]:
    """Every numeric array by name. The only array of a .cfl or .npy file has the empty name.

    With `flags`, arrays of true and false count too.
    """
    match kind := detect(path):
        case Format.CFL:
            return {"": open_cfl(path)}
        case Format.NPY:
            return npy_arrays(path, flags)
        case Format.NPZ:
            return npz_arrays(path, flags)
        case Format.MATLAB:
            return matlab_arrays(path, flags)
        case Format.HDF5 | Format.MATLAB_HDF5:
            return hdf5_arrays(path, flags)
    raise DataError(f"it is a {kind} file, but a cfl, npy, npz, MATLAB or HDF5 array is needed here.")


def files_of(path: Path) -> tuple[Path, ...]:
    return (path, header_of(path)) if path.suffix.lower() == ".cfl" else (path,)


def choose_array(
    arrays: dict[str, StoredArray], key: str | None, setting: str, prefix: str = "", lists: bool = False
) -> str:
    """Choose a variable: `key`, or else the only array with two or more axes. `setting` is how the user would.

    With `lists`, one axis will do where no array has more.
    """
    axes = {name: sum(size > 1 for size in array.shape) for name, array in arrays.items()}
    candidates = [name for name in axes if axes[name] > 1] or [name for name in axes if lists and axes[name]]
    if key is not None:
        if name := _lookup(arrays, key):
            return name
        if "" in arrays:
            raise ConfigError(f"it holds one array without a name, so '{key}' in dataset.{setting} names nothing.")
    elif len(candidates) == 1:
        return candidates[0]
    held = ", ".join(f"{name or 'one array'} ({sizes(array.shape)})" for name, array in list(arrays.items())[:20])
    if not candidates:
        raise DataError(f"it holds no numeric array with two or more axes{f', only {held}' if held else ''}.")
    problem = "several arrays" if key is None else f"no array '{key}', only"
    fixes = choices(setting, [prefix + name for name in candidates[:20]])
    hint = " Name a radial scan's coordinates with dataset.trajectory." if setting == "key" and key is None else ""
    raise DataError(f"it holds {problem}: {held}. Choose with {fixes}.{hint}")


def _lookup(arrays: dict[str, StoredArray], key: str) -> str | None:
    """HDF5's `/scan/kspace` and MATLAB's `scan.kspace` both mean `scan/kspace`."""
    return next((name for name in (key.strip("/"), key.replace(".", "/")) if name and name in arrays), None)


def companion_file(value: str) -> tuple[Path, str | None] | None:
    """The file and variable meant by `FILE` or `FILE:VARIABLE`, if that file exists."""
    if path := find_file(value):
        return path, None
    file, _, variable = value.rpartition(":")
    return (path, variable) if file and (path := find_file(file)) else None


def locate(setting: str, value: str, scan: Path) -> tuple[Path, str | None]:
    """The file and variable meant by `FILE`, `FILE:VARIABLE`, or `VARIABLE` of the scan's own file."""
    if detect(scan) in (Format.NPZ, Format.MATLAB, Format.MATLAB_HDF5, Format.HDF5) and (
        name := _lookup(list_arrays(scan), value)
    ):
        return scan, name
    if found := companion_file(value):
        return found
    raise DataError(
        f"dataset.{setting}={value} is neither a file (relative to {Path.cwd()}) nor a variable of this one. "
        "Give FILE, VARIABLE or FILE:VARIABLE."
    )
