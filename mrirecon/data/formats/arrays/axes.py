"""Axis names of an array: from `dataset.axes`, or from its shape and values where those leave one reading."""

from collections.abc import Sequence

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.data.formats.arrays.content import RADIAL_HINT, energy_profile
from mrirecon.data.formats.guards import sizes, to_tensor
from mrirecon.data.formats.options import choices, override
from mrirecon.data.formats.stored import NamedArray, SplitArray, StoredArray

_SHARED_NAMES = ("coil", "slice", "echo", "frame", "repetition", "set", "average", "complex")
_MOST_COILS = 64


def stated_axes(array: StoredArray, names: Sequence[str], radial: bool) -> NamedArray:
    """Apply `dataset.axes`, which names either every axis or those longer than 1."""
    needed = ("spoke", "sample") if radial else ("y", "x")
    known, typed = (*needed, "z", *_SHARED_NAMES), f"dataset.axes=[{','.join(names)}]"
    meant = ["frame" if name == "time" else name for name in names]
    if not set(needed) <= set(meant) <= set(known) or len(set(meant)) < len(names):
        hint = f" {RADIAL_HINT}." if not radial and {"spoke", "sample"} & set(names) else ""
        raise ConfigError(
            f"{typed} must name {' and '.join(needed)}, and no axis twice. The names for a "
            f"{'radial' if radial else 'Cartesian'} scan are: {', '.join(known)}.{hint}"
        )
    long = _long_sizes(array)
    if len(names) == len(array.shape):
        named = NamedArray(array, tuple(names))
    elif len(names) == len(long):
        named = NamedArray.on_long_axes(array, names)
    elif len(names) == len(long) - 1 and _ends_in_pairs(array) and "complex" not in names:
        named = NamedArray.on_long_axes(array, [*names, "complex"])
    else:
        raise ConfigError(f"{typed} names {len(names)} axes, but the array is {sizes(array.shape)}.")
    if "complex" in named.names and (named.sizes["complex"] != 2 or array.is_complex()):
        raise ConfigError(f"{typed}: 'complex' is an axis of size 2 that holds the two parts of a real array.")
    if any(named.sizes[name] == 1 for name in needed if name != "spoke" or not isinstance(array, SplitArray)):
        raise ConfigError(f"{typed} puts {' or '.join(needed)} on an axis of size 1 of {sizes(array.shape)}.")
    return named


def infer_cartesian_axes(array: StoredArray) -> NamedArray:
    """Infer Cartesian axes: a plane, or a plane of complex values and one shorter axis, which counts the coils."""
    shape, parts = _without_parts(array)
    if len(shape) == 2:
        return NamedArray.on_long_axes(array, ["y", "x", *parts])
    shortest = shape.index(min(shape))
    if len(shape) == 3:
        readings = [[*_insert(["y", "x"], shortest, name), *parts] for name in ("coil", "slice", "z")]
        clearly_shortest = shape[shortest] <= _MOST_COILS and shape.count(shape[shortest]) == 1
        with_coils = NamedArray.on_long_axes(array, readings[0])
        if clearly_shortest and (parts or array.is_complex()) and not _is_encoded(with_coils):
            return with_coils
        if shape[0] == shape[2]:
            readings.append(["y", "x", "coil", *parts])
    else:
        extra = ["echo", "time", "repetition"][: len(shape) - 4]
        layouts = (
            ["slice coil y x", "coil z y x"] if shortest < 2 else ["y x slice coil", "y x coil slice", "y x z coil"]
        )
        readings = [[*layout.split(), *extra, *parts] for layout in layouts]
    raise _ambiguous(array, readings)


def _is_encoded(array: NamedArray) -> bool:
    """Whether the supposed coils peak in the middle, as the third axis of 3D k-space does."""
    profile = energy_profile(to_tensor(array.read(["coil", "y", "x"], {}), "it"), 0)
    return len(profile) >= 6 and float(profile[len(profile) // 2]) > max(len(profile) / 4, 4)


def infer_radial_axes(array: StoredArray, counts: tuple[int, int] | None) -> NamedArray:
    """Infer radial axes from the trajectory's `(spoke, sample)` counts, if there are any. One more is the coils."""
    if counts and _long_sizes(array) == [counts[1]] and counts[0] == 1:
        return NamedArray.on_long_axes(array, ["sample"])
    shape, parts = _without_parts(array)
    if counts and counts[0] == 1 and counts[1] in shape and len(shape) == 2:  # a single shot
        return NamedArray.on_long_axes(array, [*("sample" if size == counts[1] else "coil" for size in shape), *parts])
    if len(shape) > 3:
        extra = ["slice", "echo", "time"][: len(shape) - 3]
        raise _ambiguous(array, [["sample", "spoke", "coil", *extra], [*extra, "coil", "spoke", "sample"]])
    readings = []
    for sample in range(len(shape)):
        for spoke in range(len(shape)):
            if spoke != sample and counts in (None, (shape[spoke], shape[sample])):
                readings.append([{spoke: "spoke", sample: "sample"}.get(axis, "coil") for axis in range(len(shape))])
    if counts and not readings:
        raise DataError(
            f"the trajectory has {counts[0]} spokes of {counts[1]} samples, but the data are {sizes(array.shape)}."
        )
    if len(readings) > 1:
        # Every spoke peaks where it crosses the centre.
        values = to_tensor(NamedArray.on_long_axes(array, [*readings[0], *parts]).read(readings[0], {}), "it")
        peaks = [float(energy_profile(values, axis).max()) for axis in range(len(shape))]
        readings = [names for names in readings if peaks[names.index("sample")] == max(peaks) > 2] or readings
    if len(readings) > 1:
        raise _ambiguous(array, [[*names, *parts] for names in readings])
    return NamedArray.on_long_axes(array, [*readings[0], *parts])


def _long_sizes(array: StoredArray) -> list[int]:
    return [size for size in array.shape if size > 1]


def _ends_in_pairs(array: StoredArray) -> bool:
    return array.shape[-1] == 2 and len(_long_sizes(array)) > 2 and not array.is_complex()


def _without_parts(array: StoredArray) -> tuple[list[int], list[str]]:
    """The sizes above 1 apart from a trailing (real, imaginary) axis, and that axis's name if there is one."""
    shape = _long_sizes(array)
    if len(shape) < 2:
        raise DataError(f"an array of shape {sizes(array.shape)} is not a scan, which has two or more axes.")
    return (shape[:-1], ["complex"]) if _ends_in_pairs(array) else (shape, [])


def _insert(names: list[str], index: int, name: str) -> list[str]:
    return [*names[:index], name, *names[index:]]


def _ambiguous(array: StoredArray, readings: Sequence[Sequence[str]]) -> DataError:
    return DataError(
        f"its axes, {sizes(_long_sizes(array))}, can be read in more than one way. Name them in order, for example "
        f"{choices('axes', readings)}."
    )


def inferred_axes_note(array: NamedArray) -> str:
    names = [name for name in array.names if name]
    note = f"Inferred {override('axes', names)} for the array of {sizes(_long_sizes(array.stored))}."
    return note + (" If the coil axis counts slices, name it slice." if "coil" in names else "")
