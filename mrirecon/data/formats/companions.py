"""Arrays that go with the scans of any format: coil sensitivity maps, a reference scan and a B0 field map."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.readouts import sample_clock
from mrirecon.core.scan import Measurement, Scan
from mrirecon.data.formats.arrays.cfl import bart_axes
from mrirecon.data.formats.arrays.content import recentre
from mrirecon.data.formats.arrays.samples import Samples
from mrirecon.data.formats.arrays.variables import choose_array, files_of, list_arrays, locate
from mrirecon.data.formats.detect import extension
from mrirecon.data.formats.guards import FileSource, reading, sizes
from mrirecon.data.formats.options import ReadOptions
from mrirecon.data.formats.stored import NamedArray, StoredArray
from mrirecon.data.source import SourceInfo
from mrirecon.physics.fourier import resize

_TITLES = {"maps": "the coil maps", "calibration": "the reference scan", "field_map": "the field map"}
_LEAST_DWELL = 0.1  # microseconds
_MOST_CYCLES = 30  # of off-resonance over a readout; more is a mistake of units


@dataclass
class Accompanied(FileSource):
    """A source with the array of `dataset.KEY`: one for all scans, one for each slice, or one for each scan."""

    info: SourceInfo
    source: FileSource
    key: str
    arrays: Samples

    def load(self, index: int) -> Scan:
        scan = self.source.load(index)
        with reading(self.info.files[-1]):
            values = self.arrays.read(index % self.arrays.count, f"{_TITLES[self.key]} of slice")
            if self.key == "field_map":
                return replace(scan, acquired=_with_field_map(scan.acquired, values[0], self.info.dwell_time or 0))
            if not values.numpy().any():
                raise DataError(f"{_TITLES[self.key]} of slice {index}: every value is zero.")
        if self.key == "maps":
            return replace(scan, acquired=replace(scan.acquired, maps=values))
        grid, centred = scan.acquired.shape, self.info.centred or ("both",)
        lines = resize(recentre(values, (centred * len(grid))[: len(grid)]), grid)
        return replace(scan, acquired=replace(scan.acquired, calibration=lines))


def with_companions(source: FileSource, options: ReadOptions) -> FileSource:
    """The source with those that the options name."""
    if options.dwell_time is not None:
        source.info = replace(source.info, dwell_time=options.dwell_time)
    if not (options.maps or options.calibration or options.field_map):
        return source
    measured = source.load(0).acquired
    grid, shape = ("z", "y", "x")[-len(measured.shape) :], sizes(measured.shape)
    whole = {"coil": measured.coils, **dict(zip(grid, measured.shape, strict=True))}
    layout = "with the coils first or last, once or for each slice"
    if options.maps:
        needs = f"{measured.coils} coils on a grid of {shape}, {layout}"
        source = _attached(source, "maps", options.maps, whole, int.__eq__, needs)
    if options.calibration:
        if measured.mask is None:
            raise ConfigError("dataset.calibration is for Cartesian scans. Spokes and spirals calibrate themselves.")
        needs = f"{measured.coils} coils on at most {shape} central samples, {layout}"
        source = _attached(
            source, "calibration", options.calibration, whole, lambda size, most: 1 < size <= most, needs
        )
    if options.field_map:
        if measured.mask is not None:
            raise ConfigError("dataset.field_map is for spokes and spirals. Leave it out.")
        if source.info.dwell_time is None:
            raise ConfigError("dataset.field_map needs the microseconds between samples. Give dataset.dwell_time.")
        if source.info.dwell_time < _LEAST_DWELL:
            raise ConfigError(f"dataset.dwell_time={source.info.dwell_time:g} is too short. Give it in microseconds.")
        needs = f"hertz on its grid of {shape}, once or for each slice"
        source = _attached(source, "field_map", options.field_map, whole | {"coil": 1}, int.__eq__, needs)
    return source


def _attached(
    source: FileSource, key: str, name: str, needed: dict[str, int], fits: Callable[[int, int], bool], needs: str
) -> Accompanied:
    info, wanted = source.info, tuple(needed)
    path, variable = locate(key, name, info.files[0])
    with reading(path):
        arrays = list_arrays(path)
        array = arrays[choose_array(arrays, variable, key, f"{path}:")]
        readings = _readings(array, info, wanted)
        if extension(path) == ".cfl":  # of BART's sets of maps, the first
            readings = [NamedArray(array, tuple(name.replace("map", "") for name in bart_axes(array.shape, False)))]
        fitting = [
            found
            for found in (Samples(named, wanted) for named in readings)
            if found.array.sizes.get("coil", 1) == needed["coil"]
            and all(fits(found.array.sizes.get(axis, 1), needed[axis]) for axis in wanted[1:])
            and found.count in (1, info.full_layout.sizes["slice"], info.count)
        ]
        if not fitting:
            raise DataError(f"dataset.{key} is {sizes(array.shape)}, but the scan needs {needs}.")
    order = ", ".join(name for name in fitting[0].array.names if name)
    first = "; of several sets, the first" if key == "maps" else ""
    notes = (*info.notes, f"Took {_TITLES[key]} from {name}, as ({order}){first}.")
    files = (*info.files, *reversed(files_of(path))) if path != info.files[0] else info.files
    change = info.maps_change or (key == "maps" and fitting[0].count > info.full_layout.sizes["slice"])
    return Accompanied(replace(info, notes=notes, files=files, maps_change=change), source, key, fitting[0])


def _readings(array: StoredArray, info: SourceInfo, wanted: tuple[str, ...]) -> list[NamedArray]:
    """The axis orders to try: the scan's own first, and then the usual ones."""
    coil, *grid = wanted
    own = [name for name, size in info.axes if size > 1 and name != "complex"]
    orders = [own, [name for name in own if name in wanted], [coil, *grid], [*grid, coil], grid]
    orders += [
        ["slice", coil, *grid],
        [*grid, coil, "slice"],
        [*grid, "slice", coil],
        ["slice", *grid],
        [*grid, "slice"],
    ]
    long_axes = sum(size > 1 for size in array.shape)
    return [NamedArray.on_long_axes(array, order) for order in orders if len(order) == long_axes]


def _with_field_map(measured: Measurement, hertz: Tensor, dwell_time: float) -> Measurement:
    assert measured.trajectory is not None
    if hertz.imag.any():
        raise DataError("a field map is real, in hertz. Save the phase difference of two echoes over 2π ΔTE.")
    times = 1e-6 * dwell_time * sample_clock(measured.trajectory)
    if (cycles := float(hertz.real.abs().max() * np.ptp(times.numpy()))) > _MOST_CYCLES:
        raise DataError(
            f"it turns the phase by {cycles:.0f} cycles over a readout. Check that it is in hertz and smooth outside "
            f"the object, and that dataset.dwell_time={dwell_time:g} is in microseconds."
        )
    return replace(measured, field_map=hertz.real.contiguous(), sample_times=times.to(torch.float32))
