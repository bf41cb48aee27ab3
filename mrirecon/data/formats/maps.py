"""Coil sensitivity maps from a file: those that `dataset.maps` names, attached to the scans of any format."""

from dataclasses import dataclass, replace

from mrirecon.core.errors import DataError
from mrirecon.core.scan import Scan
from mrirecon.data.formats.arrays.cfl import bart_axes
from mrirecon.data.formats.arrays.samples import Samples
from mrirecon.data.formats.arrays.variables import choose_array, files_of, list_arrays, locate
from mrirecon.data.formats.detect import extension
from mrirecon.data.formats.guards import FileSource, reading, sizes
from mrirecon.data.formats.stored import NamedArray, StoredArray
from mrirecon.data.source import SourceInfo


@dataclass
class WithMaps(FileSource):
    """A source with given coil maps: one set, one for each slice, or one for each scan."""

    info: SourceInfo
    source: FileSource
    maps: Samples

    def load(self, index: int) -> Scan:
        scan = self.source.load(index)
        with reading(self.info.files[-1]):
            maps = self.maps.read(index % self.maps.count, "the maps of slice")
            if not maps.numpy().any():
                raise DataError(f"the maps of slice {index} are zero everywhere.")
        return replace(scan, acquired=replace(scan.acquired, maps=maps))


def attach_maps(source: FileSource, name: str) -> WithMaps:
    info, measured = source.info, source.load(0).acquired
    path, variable = locate("maps", name, info.files[0])
    wanted = ("coil", *("z", "y", "x")[-len(measured.shape) :])
    needed = dict(zip(wanted, (measured.coils, *measured.shape), strict=True))
    with reading(path):
        arrays = list_arrays(path)
        array = arrays[choose_array(arrays, variable, "maps", f"{path}:")]
        readings = _readings(array, info, wanted)
        if extension(path) == ".cfl":  # of BART's sets of maps, the first
            readings = [NamedArray(array, tuple(name.replace("map", "") for name in bart_axes(array.shape, False)))]
        fitting = [
            maps
            for maps in (Samples(named, wanted) for named in readings)
            if all(maps.array.sizes.get(name, 1) == size for name, size in needed.items())
            and maps.count in (1, info.full_layout.sizes["slice"], info.count)
        ]
        if not fitting:
            raise DataError(
                f"the maps are {sizes(array.shape)}, but the scan needs {measured.coils} coils on a grid of "
                f"{sizes(measured.shape)}, with the coils first or last, once or for each slice."
            )
    order = ", ".join(name for name in fitting[0].array.names if name)
    notes = (*info.notes, f"Took the coil maps from {name}, as ({order}); of several sets, the first.")
    files = (*info.files, *reversed(files_of(path))) if path != info.files[0] else info.files
    change = fitting[0].count > info.full_layout.sizes["slice"]
    return WithMaps(replace(info, notes=notes, files=files, maps_change=change), source, fitting[0])


def _readings(array: StoredArray, info: SourceInfo, wanted: tuple[str, ...]) -> list[NamedArray]:
    """The axis orders to try: the scan's own first, and then the usual ones."""
    coil, *grid = wanted
    own = [name for name, size in info.axes if size > 1 and name != "complex"]
    orders = [own, [name for name in own if name in wanted], [coil, *grid], [*grid, coil], grid]
    orders += [["slice", coil, *grid], [*grid, coil, "slice"], [*grid, "slice", coil]]
    long_axes = sum(size > 1 for size in array.shape)
    return [NamedArray.on_long_axes(array, order) for order in orders if len(order) == long_axes]
