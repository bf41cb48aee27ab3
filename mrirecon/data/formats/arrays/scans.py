"""Scans in files that hold bare arrays: BART, MATLAB, NumPy and generic HDF5."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from torch import Tensor

from mrirecon.core.errors import ConfigError, DataError
from mrirecon.core.scan import Scan
from mrirecon.data.formats import trajectory as trajectories
from mrirecon.data.formats.arrays.axes import infer_cartesian_axes, infer_radial_axes, inferred_axes_note, stated_axes
from mrirecon.data.formats.arrays.cfl import bart_axes
from mrirecon.data.formats.arrays.content import infer_centring, infer_domain, recentre
from mrirecon.data.formats.arrays.variables import choose_array, files_of, list_arrays, locate
from mrirecon.data.formats.coverage import cartesian_measurement, coverage_notes, measurement_from_images
from mrirecon.data.formats.detect import Format, stem
from mrirecon.data.formats.guards import FileSource, check_count, to_tensor
from mrirecon.data.formats.options import RADIAL_KEYS, ReadOptions, override
from mrirecon.data.formats.stored import NamedArray, StoredArray, flattening_notes, position_of
from mrirecon.data.source import SourceInfo
from mrirecon.physics.fourier import last_axes


@dataclass(frozen=True)
class Samples:
    """An array as a sequence of scans, each with the axes `wanted`."""

    array: NamedArray
    wanted: tuple[str, ...]

    @property
    def count(self) -> int:
        return math.prod(self.array.others(self.wanted).values())

    def read(self, index: int, what: str = "slice") -> Tensor:
        position = position_of(index, self.array.others(self.wanted))
        return to_tensor(self.array.read(self.wanted, position), f"{what} {index}")

    def example(self) -> tuple[int, Tensor]:
        """The scan nearest the middle that is not empty."""
        for index in sorted(range(self.count), key=lambda index: abs(index - self.count // 2)):
            if (values := self.read(index)).numpy().any():
                return index, values
        raise DataError("it is empty: every sample is zero. Export the scan again.")


@dataclass
class CartesianArray(FileSource):
    info: SourceInfo
    samples: Samples
    domain: str
    centred: str

    def load(self, index: int) -> Scan:
        return self.to_scan(self.samples.read(index))

    def to_scan(self, values: Tensor) -> Scan:
        axes = last_axes(values.ndim - 1)
        if self.domain == "image":
            measured = measurement_from_images(values)
        else:
            measured = cartesian_measurement(recentre(values, self.centred))
        return Scan(measured, readout_axis=axes[0])


@dataclass
class RadialArray(FileSource):
    info: SourceInfo
    samples: Samples
    trajectory: trajectories.Trajectory

    def load(self, index: int) -> Scan:
        return Scan(self.trajectory.measurement(self.samples.read(index), index))


def open_array(path: Path, kind: Format, options: ReadOptions) -> FileSource:
    arrays = list_arrays(path)
    if options.key is None:
        companions = [locate(key, value, path) for key in ("trajectory", "maps") if (value := getattr(options, key))]
        arrays = {name: array for name, array in arrays.items() if (path, name) not in companions}
    key = choose_array(arrays, options.key, "key")
    notes = (f"Read the variable '{key}'.",) if key and options.key is None else ()
    info = SourceInfo(stem(path), str(kind), 0, files_of(path), notes=notes)
    return (_open_radial if options.radial else _open_cartesian)(info, arrays[key], options)


def _known_axes(info: SourceInfo, array: StoredArray, options: ReadOptions) -> NamedArray | None:
    if options.axes is not None:
        return stated_axes(array, options.axes, options.radial)
    return NamedArray(array, bart_axes(array.shape, options.radial)) if info.format == Format.CFL else None


def _describe(info: SourceInfo, samples: Samples, notes: list[str]) -> SourceInfo:
    notes = [*info.notes, *notes, *flattening_notes(samples.array.others(samples.wanted))]
    return replace(info, count=samples.count, axes=tuple(samples.array.sizes.items()), notes=tuple(notes))


def _open_cartesian(info: SourceInfo, array: StoredArray, options: ReadOptions) -> CartesianArray:
    options.refuse(RADIAL_KEYS, "a Cartesian scan (one without dataset.trajectory or dataset.angle_step)")
    known = _known_axes(info, array, options)
    named = known or infer_cartesian_axes(array)
    notes = [] if known else [inferred_axes_note(named)]
    samples = Samples(named, ("coil", "z", "y", "x") if named.sizes.get("z", 1) > 1 else ("coil", "y", "x"))
    check_count(samples.count)
    _, example = samples.example()
    domain = options.domain or ("kspace" if options.centred else infer_domain(example))
    centred: str = options.centred or "both"
    if domain == "image":
        options.refuse(["centred"], "an array of images")
    elif options.centred is None and (centred := infer_centring(example)) != "both":
        notes.append(f"Inferred {override('centred', centred)} and moved the origin to the middle.")
    if options.domain is None and domain == "image":
        notes.append(f"Inferred {override('domain', 'image')}: the values are images, so k-space is their transform.")
    elif options.domain is None and "complex" not in named.names and not array.is_complex():
        raise DataError(
            "it looks like k-space but is not complex. Save both parts, name the axis that holds them 'complex' in "
            f"dataset.axes, or go on with {override('domain', 'kspace')}."
        )
    source = CartesianArray(info, samples, domain, centred)
    notes += coverage_notes(source.to_scan(example).acquired)
    source.info = replace(_describe(info, samples, notes), simulated=domain == "image" and not example.imag.any())
    return source


def _open_radial(info: SourceInfo, array: StoredArray, options: ReadOptions) -> RadialArray:
    options.refuse(["centred"], "a radial scan")
    if options.domain == "image":
        raise ConfigError("dataset.domain=image does not go with a trajectory: spokes are k-space.")
    stored = trajectories.from_file(options, info.files[0]) if options.trajectory else None
    known = _known_axes(info, array, options)
    named = known or infer_radial_axes(array, stored.counts if stored else None)
    samples = Samples(named, ("coil", "spoke", "sample"))
    check_count(samples.count)
    index, example = samples.example()
    trajectory = stored or trajectories.from_angles(options, *example.shape[1:])
    if len(trajectory.points) not in (1, samples.count):
        raise DataError(f"the trajectory has {len(trajectory.points)} frames, but the data have {samples.count}.")
    measured = trajectory.measurement(example, index)
    if options.domain is None:
        trajectories.check_centre(measured)
    notes = [*([] if known else [inferred_axes_note(named)]), *trajectory.notes]
    info = replace(info, files=tuple(dict.fromkeys(info.files + trajectory.files)))
    return RadialArray(_describe(info, samples, notes), samples, trajectory)
